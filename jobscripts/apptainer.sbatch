#!/usr/bin/env bash
# A study in the Apptainer/Singularity image, started by the host's launcher.
#     sbatch jobscripts/apptainer.sbatch mlmc-hpc.sif STUDY.toml [options of 'mlmc-hpc run']
#SBATCH --job-name=mlmc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=128
#SBATCH --time=4:00:00
# The container has no squeue to ask for the time limit, so SLURM warns the ranks.
#SBATCH --signal=USR1@120

engine=$(command -v apptainer || echo singularity)
# The image's Open MPI finds its peers through the host's PMIx, so --cleanenv must not be used.
exec srun --kill-on-bad-exit --mpi="${SLURM_MPI_TYPE:-pmix}" "$engine" exec "$1" mlmc-hpc run "${@:2}"

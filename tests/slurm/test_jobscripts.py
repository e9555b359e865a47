import sys
from pathlib import Path

import pytest

from tests.support import ROOT, assert_same_answer, until

pytestmark = pytest.mark.slurm

SCRIPTS = ROOT / "jobscripts"
TWO_NODES = ("--nodes=2", "--ntasks-per-node=2")

# In a job's first two lives, one sample never ends.
STALLS_TWICE = """
def hook(level, xi):
    life = int(os.environ.get("SLURM_RESTART_COUNT", 0))
    if "SLURM_JOB_ID" in os.environ and life < 2 and xi[0] > 2.8:
        open(f"stalled in life {life}", "w").close()
        time.sleep(600)
"""

# No container engine is tested: this stands in for one, and like an image has no SLURM commands.
APPTAINER = f"""#!/bin/sh
[ "$1 $2" = "exec image.sif" ] || exit 99
shift 2
PATH={Path(sys.executable).parent} exec "$@"
"""


def assert_right_answer(box):
    stored = box.command("status", "study.h5", "--json").json
    assert stored["converged"], log(box)
    assert_same_answer(stored, box.run(output="laptop.h5").json)


def log(box):
    return (box.directory / "job.log").read_text()


def test_one_node(slurm, box):
    box.darcy_study()
    job = slurm.submit(box, "--ntasks=2", SCRIPTS / "one-node.sbatch", "study.toml")
    assert slurm.wait(job) == "0:0", log(box)
    assert_right_answer(box)


def test_many_nodes(slurm, box):
    hook = "def hook(level, xi): open('on ' + os.environ.get('SLURMD_NODENAME', 'laptop'), 'w')"
    box.python_study("tolerance = 0.02", hook)
    job = slurm.submit(box, *TWO_NODES, SCRIPTS / "many-nodes.sbatch", "study.toml")
    assert slurm.wait(job) == "0:0", log(box)
    assert {path.name for path in box.directory.glob("on *")} == {"on one", "on two"}
    assert_right_answer(box)


def test_a_container_under_the_hosts_launcher(slurm, box):
    box.python_study("tolerance = 0.02")
    box.write("apptainer", APPTAINER).chmod(0o755)
    path = f"{box.directory}:{slurm.environment['PATH']}"
    script = SCRIPTS / "apptainer.sbatch"
    job = slurm.submit(box, *TWO_NODES, script, "image.sif", "study.toml", PATH=path)
    assert slurm.wait(job) == "0:0", log(box)
    assert_right_answer(box)


def test_the_wrong_mpi_option_is_refused(slurm, box):
    box.python_study()
    script = SCRIPTS / "one-node.sbatch"
    job = slurm.submit(box, "--ntasks=2", script, "study.toml", SLURM_MPI_TYPE="none")
    assert slurm.wait(job) != "0:0"
    assert "each is rank 0 of 1" in log(box)
    assert "--mpi=pmi2 for MPICH" in log(box)
    assert not box.run_file.exists()


def test_a_job_is_signalled_meets_its_time_limit_is_requeued_and_finishes(slurm, box):
    box.python_study("tolerance = 0.02", STALLS_TWICE)
    # SLURM's own warning is turned off, so that the second life has to mind the limit itself.
    limit = ("--time=1", "--signal=B:CONT@1")
    job = slurm.submit(
        box, *TWO_NODES, *limit, SCRIPTS / "requeue.sbatch", "study.toml", "study.h5"
    )
    until((box.directory / "stalled in life 0").exists)
    slurm.ask("scancel", "--batch", "--signal=USR1", job)
    until(lambda: "Converged" in log(box))
    assert slurm.wait(job) == "0:0", log(box)
    assert slurm.field(job, "Restarts") == "2"
    text = log(box)
    assert text.index("stopped by SIGUSR1") < text.index("stopped at the time limit")
    assert_right_answer(box)


def test_a_cancelled_job_in_a_container_saves_itself_and_stays_away(slurm, box):
    box.python_study("tolerance = 0.02", STALLS_TWICE)
    box.write("apptainer", APPTAINER).chmod(0o755)
    environment = {"PATH": f"{box.directory}:{slurm.environment['PATH']}", "IMAGE": "image.sif"}
    script = SCRIPTS / "requeue.sbatch"
    job = slurm.submit(box, *TWO_NODES, script, "study.toml", "study.h5", **environment)
    until((box.directory / "stalled in life 0").exists)
    slurm.ask("scancel", job)
    slurm.wait(job)
    assert (slurm.field(job, "JobState"), slurm.field(job, "Restarts")) == ("CANCELLED", "0")
    assert box.command("status", "study.h5", "--json").json["state"] == "stopped"

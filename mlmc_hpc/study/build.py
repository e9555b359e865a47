"""From a study to the job that it describes."""

from pathlib import Path

from mlmc_hpc.runs.job import Job
from mlmc_hpc.study.keys.flow import DarcySection
from mlmc_hpc.study.schema import Study
from mlmc_hpc.study.target import load_target


def build_job(study: Study, directory: Path) -> Job:
    """`directory` is the study file's."""
    if isinstance(study.model, DarcySection):
        from mlmc_hpc.study.darcy.job import darcy_job

        return darcy_job(study, study.model, directory)
    model, digest = load_target(study.model.target, directory)
    identity = {"model.kind": "python", "model.target": study.model.target}
    return Job(model, study, identity=identity, revision=digest)

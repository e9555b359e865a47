"""From a study to the job that it describes."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlmc_hpc.errors import InputError
from mlmc_hpc.runs.job import Job
from mlmc_hpc.study.schema import (
    DarcySection,
    PatchQuantity,
    PressureQuantity,
    QuantitySection,
    Study,
)
from mlmc_hpc.study.target import load_target

if TYPE_CHECKING:
    from mlmc_hpc.models.darcy.problem import Quantity

# To be changed if a Darcy sample's value ever does, so that older run files are checked first.
DARCY_REVISION = "darcy 1"


def build_job(study: Study, directory: Path) -> Job:
    """`directory` is the study file's."""
    if isinstance(study.model, DarcySection):
        return _darcy_job(study, study.model)
    model, digest = load_target(study.model.target, directory)
    identity = {"model.kind": "python", "model.target": study.model.target}
    return Job(model, study, identity=identity, revision=digest)


def _darcy_job(study: Study, section: DarcySection) -> Job:
    from mlmc_hpc.fields.covariance import Covariance
    from mlmc_hpc.fields.embedding import EmbeddingError
    from mlmc_hpc.models.darcy.model import Darcy
    from mlmc_hpc.models.darcy.problem import Problem
    from mlmc_hpc.models.darcy.startup import start_up

    field = study.field
    assert field
    source = None
    if section.problem == "source":
        source = 1.0 if section.source is None else section.source
    lengths = field.length * (section.dimension // len(field.length))
    quantities = {name: _quantity(each) for name, each in study.quantities.items()}
    model = Darcy(
        Problem(section.dimension, source, quantities),
        section.cells,
        Covariance(field.covariance, field.variance, tuple(lengths), field.nu or 0.5),
        field.mean,
        section.engine,
        study.petsc,
    )
    try:
        _ = model.padding
    except EmbeddingError as error:
        raise InputError(
            f"field.length: is too long for so smooth a field: {error}. "
            "Use a shorter length or a rougher covariance."
        ) from None

    # Both engines solve the same equations, so a run may change engines.
    keys: dict[str, dict[str, Any]] = {
        "model": section.model_dump(exclude={"engine"}) | {"source": source},
        "field": field.model_dump() | {"length": lengths, "sampler": "circulant"},
        "quantities": study.model_dump()["quantities"],
    }
    return Job(
        model,
        study,
        identity={f"{table}.{key}": value for table in keys for key, value in keys[table].items()},
        revision=DARCY_REVISION,
        self_contained=True,
        size_key="model.cells",
        start_up=functools.partial(start_up, model),
    )


def _quantity(section: QuantitySection) -> Quantity:
    from mlmc_hpc.models.darcy import problem

    if isinstance(section, PressureQuantity):
        boxes = tuple((tuple(point), tuple(point)) for point in section.points)
        return problem.PressureAverages(boxes, section.scalar)
    if isinstance(section, PatchQuantity):
        return problem.PressureAverages(((tuple(section.lower), tuple(section.upper)),), True)
    plain: dict[str, Quantity] = {
        "outflow": problem.Outflow(),
        "log_outflow": problem.Outflow(logarithm=True),
        "flux_l1": problem.FluxNorm(),
        "pressure_l2": problem.PressureNorm(),
    }
    return plain[section.kind]

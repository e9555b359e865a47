"""From a job's settings to its estimator, and to the recipe for its samples."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.estimators.adaptive import Adaptive
from mlmc_hpc.estimators.allocation import Doubling, Independent
from mlmc_hpc.estimators.base import Estimator, Hierarchy
from mlmc_hpc.estimators.fixed import Fixed
from mlmc_hpc.estimators.goal import Goal
from mlmc_hpc.estimators.multilevel import Multilevel
from mlmc_hpc.estimators.single_level import SingleLevel
from mlmc_hpc.parallel.sampler import Recipe
from mlmc_hpc.points.inputs import Points
from mlmc_hpc.points.rules import DIMENSION, Lattice, Rule, Sobol
from mlmc_hpc.points.vector_file import read_vector
from mlmc_hpc.runs.job import Job
from mlmc_hpc.runs.settings import MOST_DIMENSIONS, Settings
from mlmc_hpc.statistics.requests import Requests, naming_complaint

DEFAULT_DECAY = 2
SAMPLES_IN_A_TAIL = 10  # that a quantile starts with


def hierarchy_of(job: Job, max_level: int) -> Hierarchy:
    model = job.model
    if not (isinstance(model.refinement, int | float) and 1 < model.refinement < math.inf):
        raise InputError(f"refinement: must be a number above 1, not {model.refinement!r}")
    return Hierarchy(max_level, model.levels, model.resolved_level, float(model.refinement))


def estimator_for(job: Job, max_level: int) -> Estimator:
    keys = job.settings.estimator
    if keys.richardson and job.model.meshes:
        raise InputError(
            "estimator.richardson: the error of a whole field has no one shape to extrapolate; "
            f"leave out this key, or {next(iter(job.model.meshes))!r}"
        )
    allocation = Doubling(keys.shifts) if keys.quasi_random else Independent()
    kind = Multilevel if keys.multilevel else SingleLevel
    method = kind(hierarchy_of(job, max_level), allocation, keys.richardson)
    goal = Goal(keys.tolerance, keys.relative_tolerance, keys.confidence)
    if keys.samples:
        return Fixed(method, tuple(keys.samples), goal)
    tails = [
        np.minimum(each.probability, 1 - np.array(each.probability)).min()
        for each in job.settings.statistics.values()
        if each.kind == "quantile"
    ]
    least = math.ceil(SAMPLES_IN_A_TAIL / min(tails)) if tails else 0
    return Adaptive(method, goal, keys.continuation, least)


def recipe_for(job: Job) -> Recipe:
    settings, keys = job.settings, job.settings.estimator
    shifts = keys.shifts if keys.quasi_random else 0
    statistics = {name: each.statistic for name, each in settings.statistics.items()}
    return Recipe(
        Points(settings.seed, keys.antithetic, _rule(job) if shifts else None, shifts),
        Requests(statistics, tuple(job.model.meshes), shifts),
        settings.run.max_failures,
    )


def identity_of(job: Job, recipe: Recipe) -> dict[str, Any]:
    """The keys that decide what a sample is."""
    points, rule = recipe.points, recipe.points.rule
    keys: dict[str, Any] = {
        "seed": points.seed,
        "estimator.method": "qmc or mlqmc" if rule else "mc or mlmc",
        "estimator.antithetic": points.antithetic,
    }
    if rule:
        keys |= {
            "estimator.points": job.settings.estimator.points,
            "estimator.shifts": points.shifts,
        }
    if isinstance(rule, Lattice):
        key = "estimator.generating_vector" if rule.vector else "estimator.weights"
        digest = hashlib.sha256(repr(rule.vector or rule.weights).encode()).hexdigest()[:8]
        keys[key] = f"{rule.dimension} numbers with the digest {digest}"
    return keys | job.identity


def require_known_names(settings: Settings, outputs: Mapping[str, object]) -> None:
    """Of the statistics' sources and in the tolerances, among a model's outputs."""
    for name, each in settings.statistics.items():
        if complaint := naming_complaint(name, each.of, outputs):
            raise InputError(complaint)
    known = sorted([*outputs, *settings.statistics])
    for key in ("tolerance", "relative_tolerance"):
        by_name = getattr(settings.estimator, key)
        for name in by_name if isinstance(by_name, dict) else ():
            if name not in known:
                raise InputError(f"estimator.{key}: names {name!r}, but there are only {known}")


def _rule(job: Job) -> Rule:
    keys = job.settings.estimator
    if keys.points == "sobol":
        return Sobol()
    if (vector := keys.generating_vector) is None:
        if isinstance(keys.weights, list):
            return Lattice(tuple(keys.weights))
        decay = keys.weights or DEFAULT_DECAY
        return Lattice(
            tuple(max(j**-decay, 1e-100) for j in np.arange(1.0, DIMENSION + 1).tolist())
        )
    numbers = read_vector(job.directory / vector) if isinstance(vector, str) else vector
    bad = [z for z in numbers if not (z % 2 and 0 < z < 2**48)]
    if bad or not numbers:
        found = f"the component {bad[0]}" if bad else "no components"
        raise InputError(
            f"estimator.generating_vector: has {found}, but a rule for powers of two needs odd, "
            "positive ones below 2^48"
        )
    return Lattice(vector=tuple(numbers[:MOST_DIMENSIONS]))

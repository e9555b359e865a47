"""From the keys to the points of the samples: random ones, or those of a rule."""

from pathlib import Path
from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.machine.data_files import unwatched
from mlmc_hpc.methods.base import in_short
from mlmc_hpc.methods.monte_carlo.keys import MOST_DIMENSIONS, Keys
from mlmc_hpc.points.inputs import Points
from mlmc_hpc.points.interlaced import Interlaced
from mlmc_hpc.points.rules import DIMENSION, Lattice, Rule, Sobol
from mlmc_hpc.points.vector_file import read_vector

DEFAULT_DECAY = 2


@unwatched()
def points_of(keys: Keys, seed: int, directory: Path) -> Points:
    if not keys.quasi_random:
        return Points(seed, keys.antithetic)
    return Points(seed, keys.antithetic, _rule(keys, directory), keys.shifts)


def identity_of(points: Points, keys: Keys) -> dict[str, Any]:
    identity: dict[str, Any] = {
        "estimator.method": "qmc or mlqmc" if points.rule else "mc or mlmc",
        "estimator.antithetic": points.antithetic,
    }
    if rule := points.rule:
        identity |= {"estimator.points": keys.points, "estimator.shifts": points.shifts}
    if isinstance(rule, Lattice):
        key = "estimator.generating_vector" if rule.vector else "estimator.weights"
        identity[key] = in_short(rule.vector or rule.weights)
    return identity


def plain_sample_command(command: str, has_observations: bool) -> str:
    """For a sample with random inputs, whatever the study's method."""
    method = "method=ratio estimator.sampling" if has_observations else "method"
    return command and f"{command} --set estimator.{method}=mlmc estimator.antithetic=false"


def _rule(keys: Keys, directory: Path) -> Rule:
    if keys.points == "sobol":
        return Sobol()
    if keys.points == "interlaced":
        return Interlaced()
    if (vector := keys.generating_vector) is None:
        if isinstance(keys.weights, list):
            return Lattice(tuple(keys.weights))
        decay = keys.weights or DEFAULT_DECAY
        coordinates = np.arange(1.0, DIMENSION + 1).tolist()
        return Lattice(tuple(max(j**-decay, 1e-100) for j in coordinates))
    numbers = read_vector(directory / vector) if isinstance(vector, str) else vector
    bad = [z for z in numbers if not (z % 2 and 0 < z < 2**48)]
    if bad or not numbers:
        found = f"the component {bad[0]}" if bad else "no components"
        raise InputError(
            f"estimator.generating_vector: has {found}, but a rule for powers of two needs odd, "
            "positive ones below 2^48"
        )
    return Lattice(vector=tuple(numbers[:MOST_DIMENSIONS]))

"""Darcy problems with every kind of quantity, for the tests of both engines."""

import numpy as np

from mlmc_hpc.models.darcy.problem import FluxNorm, Outflow, PressureAverages, PressureNorm, Problem

POINT, LOWER, UPPER = (0.37, 0.81, 0.52), (0.11, 0.3, 0.45), (0.68, 0.55, 1.0)


def problem(dimension, source):
    point, lower, upper = (each[:dimension] for each in (POINT, LOWER, UPPER))
    corner = (1.0,) * dimension
    quantities = {
        "outflow": Outflow(),
        "log": Outflow(logarithm=True),
        "flux": FluxNorm(),
        "norm": PressureNorm(),
        "points": PressureAverages(((point, point), (corner, corner)), scalar=False),
        "patch": PressureAverages(((lower, upper),), scalar=True),
    }
    return Problem(dimension, source, quantities)


def rough_fields(dimension, cells, batch=2):
    return np.random.default_rng(cells).standard_normal((batch, *[cells + 1] * dimension))

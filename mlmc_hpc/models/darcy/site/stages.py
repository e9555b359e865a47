"""Time steps, each of two implicit stages: Alexander's L-stable method of second order (SDIRK2).

A stage solves S (u − ũ) / span + A u = wells for the rise u that the wells cause. It starts from
ũ = u₁ + momentum · (u₁ − u₂), where u₁ and u₂ are the results of the two stages before it.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlmc_hpc.models.darcy.site.description import Site, Well

_SPAN, _MOMENTUM = 1 - math.sqrt(0.5), math.sqrt(2)
_ROUNDING = 1e-9


class Stage(NamedTuple):
    span: float
    momentum: float
    factors: np.ndarray  # on the wells' rates
    time: float | None  # that it reaches, if that ends a period


class Period(NamedTuple):
    """Between two times at which a quantity is wanted or a rate changes. Its steps are equal."""

    end: float
    steps: int  # on the mesh of level 0
    step: float
    factors: np.ndarray


def periods(site: Site) -> list[Period]:
    """Neighbours whose steps differ only by rounding get equal ones, and share a factorisation."""
    if not site.timeline:
        return []
    end, steps = site.timeline
    changes = (time for well in site.wells for time, _ in well.schedule if time < end)
    times = sorted({0, end, *changes, *itertools.chain(*site.times.values())})
    found: list[Period] = []
    for start, stop in itertools.pairwise(times):
        count = math.ceil(steps * (stop - start) / end * (1 - _ROUNDING))
        step = (stop - start) / count
        if found and math.isclose(step, found[-1].step, rel_tol=_ROUNDING):
            step = found[-1].step
        found.append(Period(stop, count, step, np.array([_factor(w, start) for w in site.wells])))
    return found


def stages(site: Site, halvings: int) -> Iterator[Stage]:
    """Steady drawdown is one endless stage. Each halving of the mesh halves the steps."""
    if not site.timeline:
        yield Stage(math.inf, 0, np.ones(len(site.wells)), math.inf)
    for end, steps, step, factors in periods(site):
        span = _SPAN * step / 2**halvings
        for left in reversed(range(steps << halvings)):
            yield Stage(span, 0, factors, None)
            yield Stage(span, _MOMENTUM, factors, None if left else end)


def _factor(well: Well, time: float) -> float:
    """A well rests until the first time of its schedule."""
    return next((factor for start, factor in reversed(well.schedule) if start <= time), 0.0)

"""Population and epidemic models with uncertain parameters, by explicit Euler steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import kernel
from mlmc_hpc.model import Level, Outputs
from mlmc_hpc.models.python.function import FunctionModel
from mlmc_hpc.models.python.function_level import FunctionLevel

_CHUNK = 256  # samples that stay in the first-level cache through all steps

Interval = tuple[float, float]


class System(NamedTuple):
    """`advance(values, steps, step)` works on rows: the `state`, then the `rates`."""

    state: tuple[str, ...]
    rates: tuple[str, ...]
    advance: Callable[[np.ndarray, int, float], None]


@kernel
def _predator_prey(values: np.ndarray, steps: int, step: float) -> None:
    prey, predators = values[0], values[1]
    growth, predation, conversion, death = values[2], values[3], values[4], values[5]
    for _ in range(steps):
        for i in range(prey.size):
            x, y = prey[i], predators[i]
            prey[i] = x + step * x * (growth[i] - predation[i] * y)
            predators[i] = y + step * y * (conversion[i] * x - death[i])


@kernel
def _sir(values: np.ndarray, steps: int, step: float) -> None:
    s, i, r, peak, beta, gamma = values[0], values[1], values[2], values[3], values[4], values[5]
    contact = beta / (s + i + r)
    for _ in range(steps):
        for n in range(s.size):
            infected, recovered = step * contact[n] * s[n] * i[n], step * gamma[n] * i[n]
            s[n] -= infected
            i[n] += infected - recovered
            r[n] += recovered
            peak[n] = max(peak[n], i[n])


@kernel
def _seir(values: np.ndarray, steps: int, step: float) -> None:
    s, e, i, r, peak = values[0], values[1], values[2], values[3], values[4]
    beta, alpha, gamma, mu = values[5], values[6], values[7], values[8]
    population = s + e + i + r
    contact = beta / population
    for _ in range(steps):
        for n in range(s.size):
            infected, ill, recovered = contact[n] * s[n] * i[n], alpha[n] * e[n], gamma[n] * i[n]
            s[n] += step * (mu[n] * (population[n] - s[n]) - infected)
            e[n] += step * (infected - ill - mu[n] * e[n])
            i[n] += step * (ill - recovered - mu[n] * i[n])
            r[n] += step * (recovered - mu[n] * r[n])
            peak[n] = max(peak[n], i[n])


PEAK = "peak_infectious"
SYSTEMS = {
    "predator_prey": System(
        ("prey", "predators"), ("growth", "predation", "conversion", "death"), _predator_prey
    ),
    "sir": System(
        ("susceptible", "infectious", "recovered", PEAK), ("infection_rate", "recovery_rate"), _sir
    ),
    "seir": System(
        ("susceptible", "exposed", "infectious", "recovered", PEAK),
        ("infection_rate", "incubation_rate", "recovery_rate", "birth_rate"),
        _seir,
    ),
}


def ode_model(
    system: System,
    intervals: Mapping[str, Interval],
    end_time: float,
    steps: int,
    refinement: float,
) -> FunctionModel:
    """Initial values and rates are uniform on their intervals. The outputs are the final state."""
    from scipy.special import ndtr

    rows = ["infectious" if name == PEAK else name for name in (*system.state, *system.rates)]
    uncertain = [name for name in dict.fromkeys(rows) if intervals[name][0] < intervals[name][1]]

    def steps_on(level: int) -> int:
        return round(steps * refinement**level)

    def parameters(xi: np.ndarray) -> Outputs:
        bounds = (intervals[name] for name in uncertain)
        drawn = zip(uncertain, bounds, ndtr(xi.T), strict=False)
        return {name: low + (high - low) * share for name, (low, high), share in drawn}

    def simulate(level: int, xi: np.ndarray) -> Outputs:
        drawn = parameters(xi)
        values = np.empty((len(rows), len(xi)))
        for row, name in zip(values, rows, strict=True):
            row[:] = drawn.get(name, intervals[name][0])
        for start in range(0, len(xi), _CHUNK):
            chunk = values[:, start : start + _CHUNK].copy()
            system.advance(chunk, steps_on(level), end_time / steps_on(level))
            values[:, start : start + _CHUNK] = chunk
        return dict(zip(system.state, values, strict=False))

    class OdeLevel(FunctionLevel):
        def named_inputs(
            self, xi: np.ndarray, paired: bool, largest: float = math.inf
        ) -> list[Outputs]:
            return [parameters(xi)] * (1 + paired)

        def input_counts(self) -> dict[str, int]:
            return dict.fromkeys(uncertain, 1)

    class OdeModel(FunctionModel):
        def build(self, level: int, comm: Any) -> Level:
            return OdeLevel(self, level)

        def input_counts(self, level: int) -> dict[str, int | None]:
            return dict.fromkeys(uncertain, 1)

    inputs = max(len(uncertain), 1)
    return OdeModel(simulate, inputs, vectorized=True, work=steps_on, refinement=refinement)

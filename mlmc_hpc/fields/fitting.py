"""Maximum-likelihood estimates of a field's parameters from measurements of it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.spatial.distance import pdist

from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.kriging import LARGEST_CONDITION, KrigingError, Measurements

Parameter = Literal["mean", "variance", "length", "noise_std", "nugget"]
Cost = Callable[[np.ndarray], float]

# Estimates are rounded, so that every machine samples the same field.
_DIGITS = 4
_STARTS = 7
_RANGES, _RESTARTS = 60, 3  # of a spherical covariance, whose likelihood has many maxima
_IMPOSSIBLE = 1e12
_AS_LIKELY = 1.92  # a fall of the log likelihood that stays within the 95% interval


class Fit(NamedTuple):
    offset: float  # to add to the mean
    covariance: Covariance
    noise_std: float
    nugget: float
    undetermined: tuple[str, ...]  # parameters that fit as well at a limit of their range
    log_likelihood: float  # less a constant


def fit(
    covariance: Covariance, data: Measurements, free: Collection[Parameter], roughly: bool = False
) -> Fit:
    """Maximum likelihood, for `data.values` less the known mean. Lengths keep their ratios.

    Where the kriging treats the mean as unknown, so does the likelihood: it is the restricted one.
    `roughly` is enough to compare likelihoods, and takes far fewer steps.
    """
    restricted = data.kind != "simple"
    if "mean" in free and data.kind == "simple":
        data = data._replace(kind="ordinary")
    limits = _limits(covariance, data)
    names = [name for name in limits if name in free]

    def trial(values: np.ndarray) -> tuple[Covariance, Measurements]:
        chosen = dict(zip(names, values.tolist(), strict=True))
        first = covariance.lengths[0]
        lengths = tuple(each / first * chosen.get("length", first) for each in covariance.lengths)
        return (
            replace(
                covariance, variance=chosen.get("variance", covariance.variance), lengths=lengths
            ),
            data._replace(
                noise_std=chosen.get("noise_std", data.noise_std),
                nugget=chosen.get("nugget", data.nugget),
            ),
        )

    def cost(logarithms: np.ndarray) -> float:
        return misfit(*trial(np.exp(logarithms)), restricted)[0]

    best, undetermined = np.zeros(0), []
    if names:
        low, usual, high = np.log([limits[name] for name in names]).T
        # The likelihood is flat at short lengths, where a search would stay put.
        scan = np.where(np.array(names) == "length", np.linspace(low, high, _STARTS + 2), usual)
        start = min(np.unique(scan[1:-1], axis=0), key=cost)
        bounds, step = scipy.optimize.Bounds(low, high), 0.5
        if covariance.family == "spherical" and "length" in names:
            start, step = _among_ranges(cost, start, bounds, names), 0.05
        found = _descend(cost, start, bounds, step, roughly)
        best, as_likely = found.x, found.fun + _AS_LIKELY
        undetermined = [
            name
            for name, own in zip(names, np.eye(len(names), dtype=bool), strict=True)
            if min(cost(np.where(own, end, best)) for end in (low, high)) < as_likely
        ]
    covariance, data = trial(np.array([_rounded(value) for value in np.exp(best)]))
    value, offset = misfit(covariance, data, restricted)
    if value >= _IMPOSSIBLE:
        raise KrigingError("some wells are too close together for a field to pass through all")
    offset = round(offset, _DIGITS - data.decade) if "mean" in free else 0
    return Fit(offset, covariance, data.noise_std, data.nugget, tuple(undetermined), -value)


def _descend(cost: Cost, start: np.ndarray, bounds: Any, step: float, roughly: bool) -> Any:
    options = {
        "xatol": 0.05 if roughly else 1e-6,
        "fatol": 0.02 if roughly else 1e-9,
        "initial_simplex": start + step * np.tri(len(start) + 1, len(start), -1),
    }
    return scipy.optimize.minimize(
        cost, start, method="Nelder-Mead", bounds=bounds, options=options
    )


def _among_ranges(cost: Cost, start: np.ndarray, bounds: Any, names: list[str]) -> np.ndarray:
    """A point near the best of the local minima, which lie along a ridge of the likelihood.

    On that ridge the variance is about proportional to the range, as close wells fix the slope.
    """
    first, at = _descend(cost, start, bounds, 0.5, roughly=True), names.index("length")
    shifts = np.linspace(bounds.lb[at], bounds.ub[at], _RANGES) - first.x[at]
    minima = []
    for moving in (["length"], ["length", "variance"])[: 1 + ("variance" in names)]:
        line = (first.x + np.outer(shifts, np.isin(names, moving))).clip(bounds.lb, bounds.ub)
        costs = np.array([np.inf, *map(cost, line), np.inf])
        dips = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]))
        minima += list(line[dips[np.argsort(costs[1 + dips])[:_RESTARTS]]])
    others = (_descend(cost, each, bounds, 0.1, roughly=True) for each in minima)
    return min(first, *others, key=lambda each: each.fun).x


def misfit(covariance: Covariance, data: Measurements, restricted: bool) -> tuple[float, float]:
    """The negative log likelihood at the best unknown mean, less a constant; and that mean."""
    matrix = covariance.between(data.points, data.points)
    matrix[np.diag_indices_from(matrix)] += data.scatter**2
    norm = abs(matrix).sum(axis=0).max()
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed or scipy.linalg.lapack.dpocon(factor, norm, "L")[0] * LARGEST_CONDITION < 10:
        return _IMPOSSIBLE, 0
    drift = data.drift(data.points).T
    white = scipy.linalg.solve_triangular(factor, np.column_stack([data.values, drift]), lower=True)
    weights = np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=None)[0]
    residual = white[:, 0] - white[:, 1:] @ weights
    value = residual @ residual / 2 + np.log(factor.diagonal()).sum()
    if restricted:
        value += np.linalg.slogdet(white[:, 1:].T @ white[:, 1:])[1] / 2
    return float(value), float((drift @ weights).mean())


def _limits(covariance: Covariance, data: Measurements) -> dict[str, tuple[float, float, float]]:
    """For each parameter: the least, a usual and the greatest value."""
    scaled = covariance.along_axes(data.points) / covariance.lengths * covariance.lengths[0]
    distances, spread = pdist(scaled), float(data.values.std())
    if not (spread and distances.any()):
        raise KrigingError("the wells all have one value or one place, so nothing can be fitted")
    distances = distances[distances > 0]
    return {
        "variance": (1e-4 * spread**2, spread**2, 1e3 * spread**2),
        "length": (distances.min() / 10, float(np.median(distances)), 10 * distances.max()),
        "noise_std": (1e-4 * spread, spread / 3, 3 * spread),
        "nugget": (1e-8 * spread**2, spread**2 / 9, 9 * spread**2),
    }


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")

"""Named inputs with SciPy distributions, as functions x = F⁻¹(Φ(z)) of normal scores z.

Without a correlation, z is ξ itself.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from mlmc_hpc.errors import InputError, ModelError
from mlmc_hpc.models.contract import count
from mlmc_hpc.models.python.correlation import copula
from mlmc_hpc.models.python.field_inputs import FieldInput, Values

Map = Callable[[np.ndarray], np.ndarray]

_MOST_COMPARED = 10_000  # values of one input


class Marginal(NamedTuple):
    """Both maps take z of shape (batch, *shape)."""

    shape: tuple[int, ...]
    value: Map
    slope: Map  # dx/dz


class Variables:
    """Each name takes the next stretch of a sample's normals, but `fields` come after all others.

    `size`, `shapes`, `counts` and `places` leave the fields out, since theirs depend on the level.
    """

    def __init__(self, named: Mapping[str, Any], correlation: Any = None) -> None:
        if not named or not all(isinstance(name, str) for name in named):
            raise InputError("inputs: must have at least one name, and names must be strings")
        self.names = list(named)
        self.fields = {name: each for name, each in named.items() if isinstance(each, FieldInput)}
        self._marginals = {
            name: _marginal(f"inputs.{name}", each)
            for name, each in named.items()
            if name not in self.fields
        }
        self.shapes = {name: each.shape for name, each in self._marginals.items()}
        self.counts = {name: math.prod(shape) for name, shape in self.shapes.items()}
        ends = list(itertools.accumulate(self.counts.values(), initial=0))
        self.places = dict(zip(self.shapes, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]
        self.copula = None if correlation is None else copula(correlation, self.places, self.fields)

    def values(self, xi: np.ndarray, fields: Values | None = None) -> Values:
        """For xi of shape (batch, size), beside the values of the fields. The batch stays first."""
        z = self.copula.scores(xi) if self.copula else xi
        values = {name: each.value(self._part(z, name)) for name, each in self._marginals.items()}
        if not fields:
            return values
        return {name: fields[name] if name in fields else values[name] for name in self.names}

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The diagonal of dx/dz, in the shape of the normal scores z."""
        parts = (each.slope(self._part(z, name)) for name, each in self._marginals.items())
        return np.hstack([part.reshape(len(z), -1) for part in parts])

    def pull_back(self, xi: np.ndarray, gradients: Values) -> np.ndarray:
        """From gradients (batch, k, values) by name to those in xi, (batch, k, size)."""
        by_value = np.concatenate([gradients[name] for name in self.shapes], axis=2)
        if not self.copula:
            return by_value * self.slopes(xi)[:, None]
        return self.copula.pull_back(by_value * self.slopes(self.copula.scores(xi))[:, None])

    def quantiles(self) -> dict[str, np.ndarray]:
        """A few of each distribution, by which a run file can tell that it has changed.

        They are in single precision, which a new release of SciPy leaves alone.
        """
        found = {}
        for name, each in self._marginals.items():
            if math.prod(each.shape) <= _MOST_COMPARED:
                z = np.multiply.outer([-2, -0.5, 0.5, 2], np.ones(each.shape))
                with np.errstate(over="ignore"):
                    found[name] = each.value(z).astype(np.float32)
        return found

    def shared_with(self, coarse: Variables) -> np.ndarray:
        """The normals that a coarse partner takes: the leading ones of each of its names."""
        kept = [np.zeros(0, int)]
        for name, theirs in coarse.places.items():
            ours, size = self.places.get(name, slice(0, 0)), theirs.stop - theirs.start
            if size > ours.stop - ours.start:
                raise ModelError(f"inputs.{name}: must not shrink or vanish as the level rises")
            kept.append(np.arange(ours.start, ours.start + size))
        return np.concatenate(kept)

    def _part(self, xi: np.ndarray, name: str) -> np.ndarray:
        return xi[:, self.places[name]].reshape(len(xi), *self.shapes[name])


def _marginal(key: str, given: Any) -> Marginal:
    if isinstance(given, int | np.integer):
        return Marginal((count(key, given),), np.array, np.ones_like)
    try:
        # SciPy's newer distributions, such as Normal, have other names for the same methods.
        lower = given.ppf if hasattr(given, "ppf") else given.icdf
        upper = given.isf if hasattr(given, "ppf") else given.iccdf
        with np.errstate(all="ignore"):
            median = np.asarray(lower(0.5), float)
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"{key}: must be a univariate SciPy distribution with its parameters, such as "
            "scipy.stats.lognorm(0.5), a count of standard normals or a RandomField; not "
            f"{given!r:.80}"
        ) from None
    if not (median.size and np.isfinite(median).all()):
        raise InputError(f"{key}: has a parameter outside its range, such as a scale of 0 or less")
    return Marginal(median.shape, *_closed_form(given) or _by_quantiles(given, lower, upper))


def _closed_form(frozen: Any) -> tuple[Map, Map] | None:
    """For the commonest families, since one call of SciPy's outlasts many a model."""
    from scipy import stats

    family = type(getattr(frozen, "dist", None))
    names = ("s", "loc", "scale") if family is type(stats.lognorm) else ("loc", "scale")
    if family not in map(type, (stats.norm, stats.lognorm, stats.uniform)):
        return None
    given = {"s": 1, "loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False))
    s, loc, scale = (np.asarray((given | frozen.kwds)[name], float) for name in given)
    if family is type(stats.norm):
        return lambda z: loc + scale * z, lambda z: scale * np.ones_like(z)
    if family is type(stats.lognorm):
        return lambda z: loc + scale * np.exp(s * z), lambda z: scale * s * np.exp(s * z)
    return (
        lambda z: np.where(z > 0, (loc + scale) - scale * ndtr(-z), loc + scale * ndtr(z)),
        lambda z: scale * np.exp(_log_phi(z)),
    )


def _by_quantiles(distribution: Any, lower: Map, upper: Map) -> tuple[Map, Map]:
    def value(z: np.ndarray) -> np.ndarray:
        """Each tail from its own end, since Φ(ξ) loses its digits above 0, and is 1 from 8.3 on."""
        tail, x = np.maximum(ndtr(-abs(z)), np.finfo(float).tiny), np.full(z.shape, np.nan)
        for side, quantile in ((z <= 0, lower), (z > 0, upper)):
            if side.any():  # SciPy spends no time on a NaN
                np.copyto(x, quantile(np.where(side, tail, np.nan)), where=side)
        return x

    def slope(z: np.ndarray) -> np.ndarray:
        """φ(ξ) / f(x). It is 0 where x has rounded to the end of its range, or is discrete."""
        if not hasattr(distribution, "logpdf"):
            return np.zeros_like(z)
        with np.errstate(all="ignore"):
            ratio = np.exp(_log_phi(z) - distribution.logpdf(value(z)))
        return np.where(np.isinf(ratio), 0, ratio)

    return value, slope


def _log_phi(z: np.ndarray) -> np.ndarray:
    return -(z * z + math.log(2 * math.pi)) / 2

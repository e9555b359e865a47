"""Named inputs with SciPy distributions, as functions x = F⁻¹(Φ(ξ)) of standard normals."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from mlmc_hpc.errors import InputError, ModelError
from mlmc_hpc.models.contract import count

Map = Callable[[np.ndarray], np.ndarray]


class Marginal(NamedTuple):
    """Both maps take ξ of shape (batch, *shape)."""

    shape: tuple[int, ...]
    value: Map
    slope: Map  # dx/dξ


class Variables:
    """Each name takes the next stretch of a sample's normals."""

    def __init__(self, named: Mapping[str, Any]) -> None:
        if not named or not all(isinstance(name, str) for name in named):
            raise InputError("inputs: must have at least one name, and names must be strings")
        self._marginals = {name: _marginal(f"inputs.{name}", each) for name, each in named.items()}
        self.shapes = {name: each.shape for name, each in self._marginals.items()}
        ends = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        self._places = dict(zip(named, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]

    def values(self, xi: np.ndarray) -> dict[str, np.ndarray]:
        """For xi of shape (batch, size). The batch stays the first axis."""
        return {name: each.value(self._part(xi, name)) for name, each in self._marginals.items()}

    def rows(self, xi: np.ndarray) -> list[dict[str, Any]]:
        """The values of each sample."""
        values = self.values(xi)
        return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]

    def slopes(self, xi: np.ndarray) -> np.ndarray:
        """The diagonal of dx/dξ, in the shape of xi."""
        parts = (each.slope(self._part(xi, name)) for name, each in self._marginals.items())
        return np.hstack([part.reshape(len(xi), -1) for part in parts])

    def join(self, gradients: Any, leading: tuple[int, ...]) -> Any:
        """Gradients by name, each of shape (*leading, *shape), side by side in a last axis."""
        if not isinstance(gradients, Mapping):
            return gradients
        found = {name: np.shape(each) for name, each in gradients.items()}
        wanted = {name: leading + shape for name, shape in self.shapes.items()}
        if found != wanted:
            raise ModelError(f"adjoint must return the shapes {wanted}, not {found}")
        return np.concatenate([np.reshape(gradients[name], (*leading, -1)) for name in wanted], -1)

    def shared_with(self, coarse: Variables) -> np.ndarray:
        """The normals that a coarse partner takes: the leading ones of each of its names."""
        kept = []
        for name, theirs in coarse._places.items():
            ours, size = self._places.get(name, slice(0, 0)), theirs.stop - theirs.start
            if size > ours.stop - ours.start:
                raise ModelError(f"inputs.{name}: must not shrink or vanish as the level rises")
            kept.append(np.arange(ours.start, ours.start + size))
        return np.concatenate(kept)

    def _part(self, xi: np.ndarray, name: str) -> np.ndarray:
        return xi[:, self._places[name]].reshape(len(xi), *self.shapes[name])


def _marginal(key: str, given: Any) -> Marginal:
    if isinstance(given, int | np.integer):
        return Marginal((count(key, given),), np.array, np.ones_like)
    try:
        # SciPy's newer distributions, such as Normal, have other names for the same methods.
        lower, upper = (
            (given.ppf, given.isf) if hasattr(given, "ppf") else (given.icdf, given.iccdf)
        )
        with np.errstate(all="ignore"):
            median = np.asarray(lower(0.5), float)
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"{key}: must be a univariate SciPy distribution with its parameters, such as "
            f"scipy.stats.lognorm(0.5), or a count of standard normals; not {given!r:.80}"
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

"""Statistics of a whole field. Each term stays on its own mesh, and is measured in a norm."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.meshes.space import Space
from mlmc_hpc.statistics.accumulator import COARSE, FINE, Accumulator
from mlmc_hpc.statistics.functionals.replicated import with_unseen_events
from mlmc_hpc.statistics.levels import Functional, Rows, TermMoments, jackknife_weights
from mlmc_hpc.statistics.requests import Statistic
from mlmc_hpc.statistics.sketch import Sketch
from mlmc_hpc.statistics.terms import Telescope, Term

Accumulators = Mapping[Term, Accumulator]

_MOST_MODES = 8  # that a few replicates are trusted to show


@dataclass
class FieldStatistic:
    """The mean or a central moment. As a quantity, each map is one number: its norm.

    Functions are arrays [1 + replicate, map, point]: an estimate, and each replicate's deviation.
    """

    statistic: Statistic
    channel: str
    space: Space
    norm: str
    # By term: its count, its rows, and the mean of its difference.
    _known: dict[Term, tuple[int, Rows, np.ndarray]] = field(default_factory=dict, init=False)

    @property
    def name(self) -> str:
        """Of the output."""
        return self.statistic.of

    def functional(
        self, accumulators: Accumulators, telescope: Telescope, thinning: Mapping[Term, float]
    ) -> Functional:
        values = self._bounded(self._sum(accumulators, telescope))
        size = np.sqrt(self.space.squared_norms(telescope.top, self.norm, values))
        terms = {term: self._term(term, accumulators[term])[0] for term in accumulators}
        at = None if self.statistic.at is None else np.array(self.statistic.at)
        return Functional(np.shape(self.statistic.at or 0), terms, size, at=at)

    def maps(
        self, accumulators: Accumulators, telescope: Telescope
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and their standard errors on the finest mesh, with a list's axis last."""
        values = self._bounded(self._sum(accumulators, telescope))
        variance = np.zeros(values.shape)
        for term, weight in telescope.weights.items():
            fine, coarse, shares = self._members(term, accumulators[term])
            deviations = (fine - coarse)[1:, : len(values)]
            for level in range(term.level, telescope.top):
                deviations = self._prolonged(level + 1, deviations)
            variance += weight**2 * np.tensordot(jackknife_weights(shares), deviations**2, 1)
        shape = (-1, *np.shape(self.statistic.at or 0))
        return values.T.reshape(shape), np.sqrt(variance).T.reshape(shape)

    def on(self, space: Space) -> FieldStatistic:
        return replace(self, space=space)

    def forget(self) -> None:
        self._known.clear()

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        """A sum over levels may leave the range of the truth; moving it back never adds error."""
        return values if self.statistic.order % 2 else np.maximum(values, 0)

    def _sum(self, accumulators: Accumulators, telescope: Telescope) -> np.ndarray:
        """[map, point], on the mesh of the finest level."""
        level, total = telescope.base, np.zeros((1, self.space.size(telescope.base)))
        for term, weight in telescope.weights.items():
            if term.level > level:
                level, total = term.level, self.space.prolong(term.level, total)
            total = total + weight * self._term(term, accumulators[term])[1]
        return total

    def _term(self, term: Term, accumulator: Accumulator) -> tuple[Rows, np.ndarray]:
        count, level = accumulator.moments.count, term.level
        if term not in self._known or self._known[term][0] != count:
            fine, coarse, shares = self._members(term, accumulator)
            difference = fine - coarse
            rows = (
                TermMoments.join([self._spread(level, each, shares, count) for each in by_map])
                for by_map in (each.swapaxes(0, 1) for each in (difference, fine, coarse))
            )
            self._known[term] = count, Rows(*rows), difference[0].copy()
        return self._known[term][1:]

    def _members(
        self, term: Term, accumulator: Accumulator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The functions of a pair's two levels, both on the finer mesh; and the shares."""
        fine, shares = self._functions(accumulator, FINE, term.level)
        if not term.is_pair:
            return fine, 0 * fine, shares
        partner, _ = self._functions(accumulator, COARSE, term.level - 1)
        return fine, self._prolonged(term.level, partner), shares

    def _functions(
        self, accumulator: Accumulator, row: int, level: int
    ) -> tuple[np.ndarray, np.ndarray]:
        replicates, maps = accumulator.sums[self.channel, row], np.size(self.statistic.at or 0)
        offset, values = replicates.pseudo_values(self.statistic.order)
        self._require_size(level, len(offset) // maps)
        mean = replicates.shares @ values
        functions = np.vstack([offset + mean, values - mean])
        return functions.reshape(len(functions), maps, -1), replicates.shares

    def _require_size(self, level: int, values: int) -> None:
        if values != (size := self.space.size(level)):
            raise ModelError(
                f"output {self.name!r} has {values:,} values on level {level}, but its mesh "
                f"has {size:,} points"
            )

    def _prolonged(self, level: int, functions: np.ndarray) -> np.ndarray:
        flat = self.space.prolong(level, functions.reshape(-1, functions.shape[-1]))
        return flat.reshape(*functions.shape[:-1], -1)

    def _spread(
        self, level: int, functions: np.ndarray, shares: np.ndarray, count: int
    ) -> TermMoments:
        squares = self.space.squared_norms(level, self.norm, functions)
        parts = jackknife_weights(shares) * squares[1:]
        noise = parts.sum()
        # An error of many modes has nearly the same norm in every replicate, which makes it sure.
        with np.errstate(all="ignore"):
            dof = np.nan_to_num(2 * (len(parts) - 1) * parts.mean() ** 2 / parts.var(), nan=1)
        dof = np.clip(dof, 1, _MOST_MODES * max(len(parts) - 1, 1))
        size = np.sqrt(max(squares[0] - np.nan_to_num(noise), 0))
        return TermMoments(*np.array([[size], [count * noise], [dof], [count * noise], [np.nan]]))


class FieldExceedance(FieldStatistic):
    """The mean of an indicator at each point."""

    def functional(
        self, accumulators: Accumulators, telescope: Telescope, thinning: Mapping[Term, float]
    ) -> Functional:
        found, base = super().functional(accumulators, telescope, thinning), telescope.base
        (measure,) = self.space.squared_norms(base, self.norm, np.ones((1, self.space.size(base))))
        return found._replace(
            terms=with_unseen_events(found.terms, accumulators, thinning, measure)
        )

    def maps(
        self, accumulators: Accumulators, telescope: Telescope
    ) -> tuple[np.ndarray, np.ndarray]:
        values, errors = super().maps(accumulators, telescope)
        return values, np.maximum(errors, 1 / accumulators[telescope.base_term].moments.count)

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, 0, 1)


class FieldQuantiles(FieldStatistic):
    """q(Q₀) + Σ (q(Qℓ) − q(Qℓ₋₁)) at each point, where q is a quantile of a term's samples.

    Its functions have three maps for each probability: the parts of `Sketch.quantiles`.
    """

    def functional(
        self, accumulators: Accumulators, telescope: Telescope, thinning: Mapping[Term, float]
    ) -> Functional:
        found, p = super().functional(accumulators, telescope, thinning), self._probabilities
        quantile, change, hidden = (slice(k * len(p), (k + 1) * len(p)) for k in range(3))
        total = self._sum(accumulators, telescope)[change]
        squares = self.space.squared_norms(telescope.top, self.norm, total)
        for term, weight in telescope.weights.items():
            noise = found.terms[term].difference.variance[change] / accumulators[term].moments.count
            squares = squares - weight**2 * np.nan_to_num(noise)
        blurs = [found.terms[term].fine.mean[hidden] for term in telescope.weights]
        smoothing = np.hypot(np.sqrt(np.maximum(squares, 0)), np.max(blurs, axis=0))
        # Samples say nothing of a tail that they are too few to reach.
        reached = accumulators[telescope.base_term].moments.count * np.minimum(p, 1 - p) >= 1
        terms = {
            term: Rows(*(TermMoments(*(each[quantile] for each in row)) for row in rows))
            for term, rows in found.terms.items()
        }
        return found._replace(terms=terms, smoothing=np.where(reached, smoothing, np.inf))

    @property
    def _probabilities(self) -> np.ndarray:
        return np.array(self.statistic.at, float).ravel()

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return values[: len(self._probabilities)]

    def _functions(
        self, accumulator: Accumulator, row: int, level: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The jackknife gives only the error: its correction of the bias would add much noise."""
        sketch = accumulator.sums[self.channel, row]
        assert isinstance(sketch, Sketch)
        self._require_size(level, sketch.sums.shape[2])
        found, shares = sketch.quantiles(self._probabilities)
        functions = found.reshape(len(found), -1, found.shape[-1])
        values = (1 / shares - 1)[:, None, None] * (functions[0] - functions[1:])
        functions[1:] = values - np.tensordot(shares, values, 1)
        return functions, shares


def field_statistic(statistic: Statistic, channel: str, space: Space, norm: str) -> FieldStatistic:
    """Estimates of probabilities and quantiles are too rough to have an H¹ norm that converges."""
    if statistic.kind == "central_moment":
        return FieldStatistic(statistic, channel, space, norm)
    kind = FieldExceedance if statistic.kind == "exceedance" else FieldQuantiles
    return kind(statistic, channel, space, "l2" if norm == "h1" else norm)


def in_order(
    maps: Mapping[str, np.ndarray], statistics: Mapping[str, Statistic]
) -> dict[str, np.ndarray]:
    """At each point, a field's quantiles and exceedances sorted into the order that they must have.

    That never adds to their joint error (Chernozhukov, Fernández-Val and Galichon 2009).
    """
    ordered, families = dict(maps), dict[Statistic, list[str]]()
    for name, each in statistics.items():
        if name in maps and each.at is not None:
            families.setdefault(each._replace(at=None), []).append(name)
    for family, names in families.items():
        points = [np.array(statistics[name].at, float).ravel() for name in names]
        sign = -1 if family.kind == "exceedance" and not family.below else 1
        order = np.argsort(sign * np.concatenate(points), kind="stable")
        columns = np.column_stack([maps[name] for name in names])
        columns[:, order] = np.sort(columns, axis=1)
        parts = np.split(columns, np.cumsum([*map(len, points)])[:-1], axis=1)
        ordered |= {n: part.reshape(maps[n].shape) for n, part in zip(names, parts, strict=True)}
    return ordered

"""Posterior statistics as ratios of weighted prior means: E[w Q] / E[w], where w is the likelihood.

Numerator and denominator are each a telescoping sum over the same samples. A term's part in the
ratio is its first-order influence, so errors, rates and sample counts follow as for a plain mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from mlmc_hpc.inference.likelihood import LOG_EVIDENCE
from mlmc_hpc.layout import Layout
from mlmc_hpc.meshes.space import Space
from mlmc_hpc.statistics.accumulator import COARSE, FINE, Accumulator, rows_of
from mlmc_hpc.statistics.functionals.base import Accumulators, Functionals
from mlmc_hpc.statistics.functionals.fields import FieldStatistic
from mlmc_hpc.statistics.functionals.replicated import replicated
from mlmc_hpc.statistics.levels import Functional, Rows, total
from mlmc_hpc.statistics.replicates import Sums, Weighted, moved
from mlmc_hpc.statistics.requests import SQUARED_WEIGHTS, WEIGHTS
from mlmc_hpc.statistics.terms import Telescope, Term

Place = tuple[Term, int]  # a term and a row
Lift = Callable[[int, np.ndarray], np.ndarray]  # of arrays [..., component], from a level


class RatioFunctionals(Functionals):
    def __call__(
        self, accumulators: Accumulators, layout: Layout, telescope: Telescope
    ) -> dict[str, Functional]:
        by_name = super().__call__(accumulators, layout, telescope)
        likelihood = self.requests.likelihood
        assert likelihood
        observed = total(by_name[likelihood.name].terms, telescope)
        ceiling = likelihood.ceiling(telescope.top, observed)
        evidence = self._log_evidence(accumulators, telescope)
        by_name[LOG_EVIDENCE] = evidence._replace(ceiling=ceiling)
        # Few samples carry the weight, which makes for tails that the replicates hide.
        least = 3 * (1 + evidence.terms[telescope.base_term].fine.sample_variance)
        return {name: _with_kurtosis(each, least) for name, each in by_name.items()}

    def view(
        self, accumulators: Accumulators, telescope: Telescope
    ) -> tuple[Accumulators, dict[str, FieldStatistic]]:
        finest = max(term.level for term in accumulators)
        spaces = {
            name: _FinestSpace(self.fields[name].space, finest) for name in self.requests.solutions
        }
        lifts = {each.channel: spaces[each.name].lift for each in self.fields.values()}

        @cache
        def ratio(channel: str, order: int) -> dict[Place, tuple[np.ndarray, np.ndarray]]:
            return _influences(accumulators, telescope, channel, order, lifts.get(channel))

        seen = {}
        for term, accumulator in accumulators.items():
            sums = {
                key: _Influence(ratio, key[0], (term, key[1]), each.shares)
                for key, each in accumulator.sums.items()
            }
            seen[term] = replace(accumulator, sums=cast(Sums, sums))
        return seen, {name: each.on(spaces[each.name]) for name, each in self.fields.items()}

    def _thinning(self, term: Term, accumulator: Accumulator) -> float:
        """N Σ w² / (Σ w)², of the member of a pair whose weights are less even."""
        found = [1.0]
        for row in rows_of(term):
            first = cast(Weighted, accumulator.sums[WEIGHTS, row])
            second = cast(Weighted, accumulator.sums[SQUARED_WEIGHTS, row])
            found.append(first.counts.sum() * second.masses.sum() / first.masses.sum() ** 2)
        return max(found)

    def _mean(
        self, name: str, accumulators: Accumulators, plain: dict[Term, Rows]
    ) -> dict[Term, Rows]:
        return replicated(accumulators, f"powers {name}")

    def _variance(
        self, channel: str, accumulators: Accumulators, telescope: Telescope, place: slice
    ) -> np.ndarray:
        """E[w (Q − m)²] / E[w], where m is the posterior mean."""
        return _influences(accumulators, telescope, channel, 2, None)[telescope.base_term, FINE][0]

    def _log_evidence(self, accumulators: Accumulators, telescope: Telescope) -> Functional:
        """ln E[w]. Each term's `fine.sample_variance` is set to Var w / (E w)², for `worth`."""
        scale, powers = _powers(accumulators, WEIGHTS, 0, None)
        evidence = _total(accumulators, telescope, WEIGHTS, powers)[0]
        sums = {term: Sums() for term in accumulators}
        for (term, row), values in powers.items():
            counts = accumulators[term].sums[WEIGHTS, row].counts
            relative = values / _nonzero(evidence) * counts[:, None, None]
            plain = cast(Weighted, accumulators[term].sums[WEIGHTS, row]).plain
            sums[term][WEIGHTS, row] = replace(plain, counts=counts, sums=relative)
        normalised = {term: replace(each, sums=sums[term]) for term, each in accumulators.items()}
        terms = replicated(normalised, WEIGHTS)

        for term, rows in terms.items():
            sample_variance = np.array([self._thinning(term, accumulators[term]) - 1])
            terms[term] = rows._replace(fine=rows.fine._replace(sample_variance=sample_variance))
        value = scale + np.log(np.where(evidence > 0, evidence, np.nan))
        return Functional((), terms, value, sample_variance_is_known=not self.requests.shifts)


class _Influence(NamedTuple):
    """Stands in for one term's `Replicates`, with its influence on the ratio as pseudo-values."""

    ratio: Callable[[str, int], Mapping[Place, tuple[np.ndarray, np.ndarray]]]
    channel: str
    place: Place
    shares: np.ndarray

    def pseudo_values(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        return self.ratio(self.channel, order)[self.place]


def _influences(
    accumulators: Accumulators, telescope: Telescope, channel: str, order: int, lift: Lift | None
) -> dict[Place, tuple[np.ndarray, np.ndarray]]:
    """The mean (order 1) or a central moment, and the influences [replicate, component] on it.

    For the mean r, a replicate's influence is its average of w (Q − r), over E[w].
    """
    centre = 0.0 if lift else accumulators[telescope.base_term].sums[channel, FINE].centre
    _, powers = _powers(accumulators, channel, order, lift, centre)
    totals = _total(accumulators, telescope, channel, powers)
    evidence = _nonzero(totals[0])
    mean = totals[1] / evidence

    def central(raw: np.ndarray) -> np.ndarray:
        return moved(raw[:, 1:], raw[:, 0, 0], -mean) / evidence

    moments = central(totals[None])[0]
    found = {}
    for place, raw in powers.items():
        sums = central(raw)
        influence = sums[:, -1] - moments[-1] * raw[:, 0] / evidence
        if order > 1:
            influence -= order * moments[-2] * sums[:, 0]
        found[place] = (centre + mean if order == 1 else moments[-1]), influence
    return found


def _powers(
    accumulators: Accumulators,
    channel: str,
    order: int,
    lift: Lift | None,
    centre: np.ndarray | float = 0,
) -> tuple[float, dict[Place, np.ndarray]]:
    """A log scale, and in its units the means of w (x − centre)^k, as [replicate, k, component]."""
    found = {
        (term, row): cast(Weighted, accumulator.sums[channel, row])
        for term, accumulator in accumulators.items()
        for row in rows_of(term)
    }
    scale, powers = max(each.log_scale for each in found.values()), {}
    for (term, row), each in found.items():
        plain = each.at_scale(scale).plain
        sums = moved(plain.sums, plain.counts, plain.centre - centre)[:, :order]
        if lift:
            sums = lift(term.level - 1 if row == COARSE else term.level, sums)
        masses = np.broadcast_to(plain.counts[:, None, None], (len(sums), 1, sums.shape[2]))
        powers[term, row] = np.concatenate([masses, sums], axis=1) / each.counts[:, None, None]
    return scale, powers


def _total(
    accumulators: Accumulators,
    telescope: Telescope,
    channel: str,
    powers: Mapping[Place, np.ndarray],
) -> np.ndarray:
    weights = telescope.weights
    parts = [
        (weights[term] if row == FINE else -weights[term])
        * np.tensordot(accumulators[term].sums[channel, row].shares, values, 1)
        for (term, row), values in powers.items()
        if term in weights
    ]
    return np.asarray(np.sum(parts, axis=0))


def _nonzero(evidence: np.ndarray) -> np.ndarray:
    """E[w], kept from zero: it underflows if a term outside the estimate sets the scale."""
    return np.where(abs(evidence) > 1e-60, evidence, 1e-60)


def _with_kurtosis(functional: Functional, least: np.ndarray) -> Functional:
    terms = {}
    for term, rows in functional.terms.items():
        kurtosis = np.fmax(rows.difference.kurtosis, least)
        terms[term] = rows._replace(difference=rows.difference._replace(kurtosis=kurtosis))
    return functional._replace(terms=terms)


class _FinestSpace(Space):
    """Every term's influence involves the ratio itself, so all of them are on the finest mesh."""

    def __init__(self, space: Space, finest: int) -> None:
        super().__init__(lambda level: space(finest))
        self._space, self._finest = space, finest
        self.size = lambda level: space.size(finest)  # type: ignore[assignment]

    def prolong(self, level: int, functions: np.ndarray) -> np.ndarray:
        return functions

    def squared_norms(self, level: int, norm: str, functions: np.ndarray) -> np.ndarray:
        return self._space.squared_norms(self._finest, norm, functions)

    def lift(self, level: int, functions: np.ndarray) -> np.ndarray:
        flat = functions.reshape(-1, self._space.size(level))
        for finer in range(level + 1, self._finest + 1):
            flat = self._space.prolong(finer, flat)
        return flat.reshape(*functions.shape[:-1], -1)

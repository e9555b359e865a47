"""From a run's sums to each quantity's and each statistic's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import repeat
from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.layout import Layout
from mlmc_hpc.model import MeshOfLevel
from mlmc_hpc.statistics.accumulator import FINE, Accumulator, rows_of
from mlmc_hpc.statistics.functionals.components import by_component, stacked
from mlmc_hpc.statistics.functionals.distributions import Distribution
from mlmc_hpc.statistics.functionals.replicated import events, replicated
from mlmc_hpc.statistics.levels import Functional, Rows, TermMoments, degrees_of_freedom, total
from mlmc_hpc.statistics.requests import Requests, Statistic
from mlmc_hpc.statistics.terms import Telescope, Term

if TYPE_CHECKING:
    from mlmc_hpc.statistics.functionals.fields import FieldStatistic

Accumulators = Mapping[Term, Accumulator]


class Functionals:
    """`fields` has the whole fields and their statistics, by name."""

    def __init__(
        self,
        requests: Requests | None = None,
        meshes: Mapping[str, MeshOfLevel] | None = None,
        norm: str = "l2",
    ) -> None:
        self.requests = requests or Requests()
        self.withheld: set[str] = set()  # the statistics whose sums are not whole yet
        self.fields: dict[str, FieldStatistic] = {}
        for name, mesh_of in (meshes or {}).items():
            from mlmc_hpc.meshes.space import Space
            from mlmc_hpc.statistics.functionals.fields import field_statistic

            space = mesh_of if isinstance(mesh_of, Space) else Space(mesh_of)
            mean = Statistic("central_moment", name)
            self.fields[name] = field_statistic(mean, f"powers {name}", space, norm)
            for key, each in self.requests.statistics.items():
                if each.of == name:
                    channel = self.requests.channel_of(key)
                    self.fields[key] = field_statistic(each, channel, space, norm)

    def __call__(
        self, accumulators: Accumulators, layout: Layout, telescope: Telescope
    ) -> dict[str, Functional]:
        """All of the accumulators have samples."""
        plain = {term: self._plain(term, accumulator) for term, accumulator in accumulators.items()}
        thinning = {
            term: self._thinning(term, accumulator) for term, accumulator in accumulators.items()
        }
        accumulators, fields = self.view(accumulators, telescope)
        by_name = {}
        statistics = (name for name in self.requests.statistics if name not in self.withheld)
        for name in [*layout.shapes, *statistics]:
            if name in self.fields:
                by_name[name] = fields[name].functional(accumulators, telescope, thinning)
            elif name in layout.shapes:
                terms = {t: Rows.of(each, layout.places[name]) for t, each in plain.items()}
                terms = self._mean(name, accumulators, terms)
                by_name[name] = Functional(layout.shapes[name], terms)
            else:
                source = by_name[self.requests.statistics[name].of]
                by_name[name] = self._statistic(name, source, accumulators, telescope, thinning)
            is_plain_mean = name in layout.shapes and not (name in fields or self.requests.weighs)
            if self.requests.shifts and not is_plain_mean:
                by_name[name] = by_name[name]._replace(sample_variance_is_known=False)
        return by_name

    def probabilities(
        self, channel: str, accumulators: Accumulators, telescope: Telescope
    ) -> dict[Term, Rows]:
        """The terms of a channel of indicators."""
        thinning = {
            term: self._thinning(term, accumulator) for term, accumulator in accumulators.items()
        }
        return events(self.view(accumulators, telescope)[0], channel, thinning)

    def variance(
        self, name: str, accumulators: Accumulators, layout: Layout, telescope: Telescope
    ) -> np.ndarray:
        """Of an output, by component: Var Q₀ + Σ (Var Qℓ − Var Qℓ₋₁), as for its mean.

        The finest level's own variance would rest on its few samples alone.
        """
        place, channel = layout.places[name], f"squares {name}"
        used = {term: accumulators[term] for term in telescope.weights}
        if not self.requests.keeps_squares:
            return _telescoped(telescope, lambda t, row: used[t].moments[row].variance[place])
        for each in used.values():
            sums, count = each.sums.get((channel, FINE)), each.moments.count
            # Samples from an older run file have none.
            if count < 2 or not sums or sums.counts.sum() != self.requests.copies * count:
                return np.full(place.stop - place.start, np.nan)
        return self._variance(channel, used, telescope, place)

    def view(
        self, accumulators: Accumulators, telescope: Telescope
    ) -> tuple[Accumulators, dict[str, FieldStatistic]]:
        """The sums that statistics are read from, and the readers of the whole fields."""
        return accumulators, self.fields

    def effective_samples(self, term: Term, accumulator: Accumulator) -> float:
        return accumulator.moments.count / self._thinning(term, accumulator)

    def _thinning(self, term: Term, accumulator: Accumulator) -> float:
        """The samples that are worth one independent one."""
        return 1

    def _variance(
        self, channel: str, accumulators: Accumulators, telescope: Telescope, place: slice
    ) -> np.ndarray:
        """From the squares. They are about the samples' mean, and so lack the variance of that."""

        def variance(term: Term, row: int) -> np.ndarray:
            each = accumulators[term]
            lacking = each.moments[row].variance[place] / each.moments.count
            return np.asarray(each.sums[channel, row].pseudo_values(2)[0] + lacking)

        return _telescoped(telescope, variance)

    def _plain(self, term: Term, accumulator: Accumulator) -> TermMoments:
        return TermMoments.of_moments(accumulator.moments)

    def _mean(
        self, name: str, accumulators: Accumulators, plain: dict[Term, Rows]
    ) -> dict[Term, Rows]:
        """Quasi-Monte Carlo samples are not independent; only their randomisations are.

        At a jump these may all agree by chance, so a rule of n points is never taken to be better
        than 1 / n, which is what equal steps give in one dimension.
        """
        if not self.requests.shifts:
            return plain

        def randomised(single: TermMoments, row: TermMoments, samples: int) -> TermMoments:
            least = single.sample_variance * self.requests.shifts / samples / 2
            return single._replace(variance=np.fmax(row.variance, least), dof=row.dof)

        return {
            term: Rows(
                *map(randomised, plain[term], rows, repeat(accumulators[term].moments.count))
            )
            for term, rows in replicated(accumulators, f"powers {name}").items()
        }

    def _statistic(
        self,
        name: str,
        source: Functional,
        accumulators: Accumulators,
        telescope: Telescope,
        thinning: Mapping[Term, float],
    ) -> Functional:
        statistic = self.requests.statistics[name]
        kind, of, order, shape = statistic.kind, statistic.of, statistic.order, source.shape
        at = None if statistic.at is None else np.array(statistic.at, float)
        if kind == "central_moment":
            terms = replicated(accumulators, f"powers {of}", order)
            # Replicates hide how heavy the tails of a power are, but those of the output show it.
            for term, rows in terms.items():
                least = source.terms[term].difference.kurtosis ** order
                kurtosis = np.fmax(rows.difference.kurtosis, least)
                dof = degrees_of_freedom(accumulators[term].moments.count, kurtosis)
                doubted = {"kurtosis": kurtosis, "dof": np.minimum(rows.difference.dof, dof)}
                terms[term] = rows._replace(difference=rows.difference._replace(**doubted))
            value = total(terms, telescope)
            return Functional(shape, terms, value if order % 2 else np.maximum(value, 0))
        if kind == "exceedance":
            assert at is not None
            terms = events(accumulators, f"events {name}", thinning)
            value = np.clip(total(terms, telescope), 0, 1)
            return Functional(shape + at.shape, terms, value, at=at, is_probability=True)
        channel, bins = f"histogram {of}", self.requests.bins[of]
        quasi_random = bool(self.requests.shifts)
        parts = []
        components = by_component(accumulators, channel, len(bins))
        for sums, its_bins in zip(components, bins, strict=True):
            law = Distribution(sums, channel, its_bins, telescope, thinning, quasi_random)
            if kind == "quantile":
                assert at is not None
                parts.append(law.quantiles(at))
            else:
                parts.append(law.function(at) if kind == "distribution" else law.density(at))
        return stacked(shape, parts)


def _telescoped(telescope: Telescope, value: Callable[[Term, int], np.ndarray]) -> np.ndarray:
    """The sum for a statistic that has this `value` on each term and row."""
    parts = [
        (weight if row == FINE else -weight) * value(term, row)
        for term, weight in telescope.weights.items()
        for row in rows_of(term)
    ]
    return np.asarray(np.sum(parts, axis=0))

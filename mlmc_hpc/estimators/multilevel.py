"""Multilevel Monte Carlo (Giles, 2008): E Q ≈ E Q(base) + Σ E[Q(ℓ) − Q(ℓ − 1)] over finer ℓ."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_hpc.estimators.accuracy import Accuracy
from mlmc_hpc.estimators.allocation import Need, affordable_pilots
from mlmc_hpc.estimators.base import Decision
from mlmc_hpc.estimators.coarse_levels import best_base
from mlmc_hpc.estimators.rate_model import RateModel
from mlmc_hpc.estimators.structure import LevelStructure
from mlmc_hpc.statistics.terms import Telescope, Term

FAR_BEHIND = 64  # the factor between a term's count and the one that it seems to need


@dataclass(frozen=True)
class Multilevel(LevelStructure):
    @property
    def depth(self) -> int:
        return 3 if self.order else 2

    def start(self, earlier: Telescope | None, sampled: Collection[Term]) -> Telescope:
        top = max([self.first_top, *(term.level for term in sampled)])
        return self.telescope(earlier.base if earlier else 0, top)

    def fewest(self, level: int) -> int:
        """Beyond the first levels, those below predict the variance."""
        return (self.allocation.fewest if level > self.first_top else self.allocation.pilot)(level)

    def fixed(self, samples: Sequence[int], sampled: Collection[Term]) -> Decision:
        """Leading zeros leave levels out. Finer levels that a run file holds stay in."""
        base, top = next(n for n, count in enumerate(samples) if count), len(samples) - 1
        counts = {term: samples[term.level] for term in self.telescope(base, top).weights}
        while Term.pair(top + 1) in sampled:
            top += 1
        return Decision(counts, self.telescope(base, top))

    def step(self, rates: RateModel, accuracy: Accuracy) -> Decision:
        done, telescope = rates.counts, rates.telescope
        whole_budget = accuracy.budget(0 * rates.variance)
        to_come = 1 - 1 / max((rates.cautious_variance / whole_budget).max(), 1)
        base = best_base(rates, accuracy.tolerance, to_come) if self.drops_levels else 0
        if base > telescope.base:
            shorter = self.telescope(base, telescope.top)
            targets = self.pilot(shorter)
            if known := rates.statistics.efforts.get(shorter.base_term):
                targets[shorter.base_term] = known.samples + 1
            return Decision(targets, shorter)

        extra, budget = self._cheapest_split(rates, accuracy)
        if not extra:
            counts = self.allocation.next_counts(self._need(rates, budget, 0))
            if self.bias_may_be_noise(rates, accuracy):
                counts = self.sharpened(counts, done)
            return self._wanted(rates, self._next_round(rates, counts))
        # Samples cannot be taken back, so until the levels are settled take only the least needed.
        *least, next_count = self._counts(rates, whole_budget, 1)
        wanted = self._next_round(rates, np.array(least))
        if not self._cheapest_split(rates, accuracy, sure_only=True)[0]:
            # The bias may be noise, so first take the samples that are due anyway, or are cheaper.
            if np.any(least > 2 * done):
                return self._wanted(rates, wanted)
            sharper = self.sharpened(wanted, done)
            if (sharper - wanted) @ rates.costs < next_count * rates.extended_costs(1)[-1]:
                return self._wanted(rates, sharper)
        first = self._need(rates, budget, extra).done[len(done)]
        return self._wanted(rates, np.append(wanted, first))

    def outlook(self, rates: RateModel, accuracy: Accuracy) -> Mapping[Term, float]:
        extra, budget = 0, accuracy.budget(0 * rates.variance)
        if rates.finest >= self.first_top:
            extra, budget = self._cheapest_split(rates, accuracy)
        counts = self.allocation.last_counts(self._need(rates, budget, extra))
        return self._wanted(rates, counts).targets

    def early_outlook(self, rates: RateModel, accuracy: Accuracy) -> Mapping[Term, float]:
        if rates.finest >= self.first_top or len(rates.terms) < 2:
            return self.outlook(rates, accuracy)
        need = self._need(rates, accuracy.budget(0 * rates.variance), self.first_top - rates.finest)
        return self._wanted(rates, self.allocation.last_counts(need)).targets

    def _next_round(self, rates: RateModel, counts: np.ndarray) -> np.ndarray:
        """The counts, with their growth limited, and more so for statistics at given points.

        Until a term has visited such a point its variance is assumed, and may be far too large.
        That raises all counts, so they are scaled down until none exceeds FAR_BEHIND × its samples.
        """
        done = rates.counts
        scale = min((FAR_BEHIND * done / counts).min(), 1) if rates.statistics.at else 1
        return np.minimum(scale * counts, self.allocation.growth * done)

    def _cheapest_split(
        self, rates: RateModel, accuracy: Accuracy, sure_only: bool = False
    ) -> tuple[int, np.ndarray]:
        """How many levels to add, and the variance budget that their bias leaves.

        This optimises the split of the tolerance: each further level leaves more for the variance.
        """
        best: tuple[float, int, np.ndarray] | None = None
        most = max(self.limits.max_level - rates.finest, 0)
        for extra in range(most + 1):
            likely, least, _, _ = rates.bias(rates.finest + extra)
            bias = least if sure_only else likely
            budget = accuracy.budget(bias)
            if accuracy.passes(bias).all():
                cost = self._counts(rates, budget, extra) @ rates.extended_costs(extra)
                if best and cost > 1.3 * best[0]:
                    break
                best = best if best and best[0] <= cost else (cost, extra, budget)
        return best[1:] if best else (most, budget)

    def _counts(self, rates: RateModel, budget: np.ndarray, extra: int) -> np.ndarray:
        return self.allocation.counts(self._need(rates, budget, extra))

    def _need(self, rates: RateModel, budget: np.ndarray, extra: int) -> Need:
        """The allocation problem for the present levels and `extra` more, by extrapolation."""
        top = rates.finest + extra
        added = range(rates.finest + 1, top + 1)
        weights = self.telescope(rates.telescope.base, top).weights
        terms = [*rates.terms, *map(Term.pair, added)]
        squares = np.array([weights.get(term, 0) for term in terms])[:, None] ** 2
        variances = rates.extended_variances(rates.cautious_variances, extra)
        least = np.append(rates.counts, [self.fewest(level) for level in added])
        weighted = squares * np.where(squares, variances, 0)
        need = Need(weighted, rates.extended_costs(extra), budget, least)
        pilots = np.array([self._whole_pilot(term) for term in terms])
        if np.all(least >= pilots):
            return need
        return need._replace(done=affordable_pilots(need, pilots))

    def _whole_pilot(self, term: Term) -> int:
        """Of a term whose pilot may be cut, and otherwise 0."""
        pilot = self.allocation.pilot(term.level)
        return pilot if term.is_pair and self.fewest(term.level) < pilot else 0

    def _wanted(self, rates: RateModel, counts: np.ndarray) -> Decision:
        top = rates.finest + len(counts) - len(rates.terms)
        terms = [*rates.terms, *map(Term.pair, range(rates.finest + 1, top + 1))]
        targets = dict(zip(terms, counts, strict=True))
        return Decision(targets, self.telescope(rates.telescope.base, top))

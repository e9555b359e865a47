"""Plain Monte Carlo or quasi-Monte Carlo on one level, which a few pairs choose by its bias."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_hpc.estimators.accuracy import Accuracy
from mlmc_hpc.estimators.allocation import Need
from mlmc_hpc.estimators.method import Method, Wish
from mlmc_hpc.estimators.survey import Survey
from mlmc_hpc.statistics.terms import Telescope

PROBING_SHARE = 0.05  # of the cost to come, may go into each doubling of the pairs
NEGLIGIBLE_NOISE = 0.05  # of the tolerance; in a larger bias, twice this share of itself


@dataclass(frozen=True)
class SingleLevel(Method):
    @property
    def depth(self) -> int:
        return 4

    def start(self, earlier: Telescope | None, sampled: Collection[int]) -> Telescope:
        level = max([self.first_top, *sampled])
        if earlier and not self.hierarchy.levels:
            level = earlier.base
        return self.telescope(level, level)

    def fixed(self, samples: Sequence[int], sampled: Collection[int]) -> Wish:
        """The last count is that of the level; an extrapolation takes as many pairs."""
        telescope = self.telescope(len(samples) - 1, len(samples) - 1)
        return Wish(dict.fromkeys(telescope.weights, samples[-1]), telescope)

    def pilot(self, telescope: Telescope) -> dict[int, float]:
        counts = super().pilot(telescope)
        if telescope.top + 1 == self.hierarchy.levels:
            return {-telescope.base: counts[-telescope.base]}
        return counts | {n: self.allocation.pilot(n) for n in range(1, self.first_top + 1)}

    def step(self, survey: Survey, accuracy: Accuracy) -> Wish:
        level, counts = self._cheapest_level(survey, accuracy)
        done, costs, telescope = survey.counts, survey.costs, survey.telescope
        # A level beyond the next is a guess, and its cost must not excuse any amount of probing.
        to_come = (counts[0] - _samples_alone(survey, level)) * survey.cost_alone(
            min(level, survey.finest + 1)
        )
        sharper = self._sharper_probes(survey, accuracy)
        bias = survey.bias(min(level, survey.finest))
        noisy = np.any(bias.noise > NEGLIGIBLE_NOISE * np.fmax(accuracy.tolerance, 2 * bias.least))
        affordable = (sharper - done) @ costs < PROBING_SHARE * to_come
        stuck = level <= survey.finest and self.bias_may_be_noise(survey, accuracy)
        if (noisy and affordable) or stuck:
            return Wish(dict(zip(survey.terms, sharper, strict=True)), telescope)
        if level > survey.finest:
            finer = survey.finest + 1
            if self.order:  # only its own pairs tell the bias of an extrapolation
                return Wish(self.pilot(moved := self.telescope(finer, finer)), moved)
            return Wish({finer: self.allocation.pilot(finer)}, telescope)
        wanted = np.minimum(counts, self.allocation.growth * done)
        if level != telescope.base:
            telescope = self.telescope(level, level)
            wanted[0] = max(wanted[0], _samples_alone(survey, level) + 1)
        return Wish(dict(zip([-level, *survey.terms[1:]], wanted, strict=True)), telescope)

    def outlook(self, survey: Survey, accuracy: Accuracy) -> Mapping[int, float]:
        level, counts = self._cheapest_level(survey, accuracy)
        return dict(zip([-level, *survey.terms[1:]], counts, strict=True))

    def _sharper_probes(self, survey: Survey, accuracy: Accuracy) -> np.ndarray:
        """A pair that is already far surer than a finer one keeps its count."""
        done = survey.counts
        noise = np.nan_to_num(survey.errors / accuracy.tolerance).max(axis=1)
        finer = np.maximum.accumulate(noise[::-1])[::-1]
        return np.where(noise < finer / 2, done, self.sharpened(done, done))

    def _cheapest_level(self, survey: Survey, accuracy: Accuracy) -> tuple[int, np.ndarray]:
        """With its counts. If none passes the bias test, it is the finest."""
        max_level, levels, resolved_level, _ = self.hierarchy
        present, finest = survey.telescope.base, max(max_level, survey.finest)
        lowest = present if self.order else survey.finest + 1 - len(survey.terms)
        candidates = range(min(max(lowest, resolved_level), finest), finest + 1)

        def counts_on(level: int, bias: np.ndarray) -> np.ndarray:
            return self.allocation.counts(self._need(survey, level, accuracy.budget(bias)))

        options = []
        for level in [present] if levels else candidates:
            if accuracy.passes(bias := survey.bias(level).likely).all():
                counts = counts_on(level, bias)
                added = counts[0] - _samples_alone(survey, level)
                options.append((added * survey.cost_alone(level), level, counts))
                if level > survey.finest and options[-1][0] > 2 * min(o[0] for o in options):
                    break  # the cost only rises from here on
        if not options:
            return level, counts_on(level, bias)
        return min(options, key=lambda option: option[:2])[1:]

    def _need(self, survey: Survey, level: int, budget: np.ndarray) -> Need:
        """Another level varies as the present one does, but has samples of its own."""
        weights, done = survey.weights[:, None], survey.counts.copy()
        variances = weights**2 * np.where(weights, survey.cautious_variances, 0)
        done[0] = _samples_alone(survey, level) or self.allocation.pilot(level)
        variances[0] *= (survey.counts[0] / done[0]) ** (self.allocation.rate - 1)
        return Need(variances, np.append(survey.cost_alone(level), survey.costs[1:]), budget, done)


def _samples_alone(survey: Survey, level: int) -> int:
    known = survey.evidence.efforts.get(-level)
    return known.samples if known else 0

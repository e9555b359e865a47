"""The best linear unbiased estimate of the levels' means, and its error.

Group k has n samples with the mean q and the covariance C. With each padded to all levels,

    estimate = Σₖ Bₖᵀ qₖ,    Bₖ = nₖ Cₖ⁻¹ Ψ⁻¹,    Ψ = Σₖ nₖ Cₖ⁻¹.

Any C gives Σ Bₖ = I, and so no bias, unless it was learnt from the samples that it weighs. So each
fold is weighed with the regressions of the others, and the folds' estimates are averaged. The error
is measured on those held-out samples too, and does not assume that C is right.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlmc_hpc.estimators.accuracy import student_inflation
from mlmc_hpc.estimators.base import LevelLimits
from mlmc_hpc.estimators.rate_model import RateModel
from mlmc_hpc.methods.mlblue.levels import Levels
from mlmc_hpc.methods.mlblue.regressions import Regressions, solve
from mlmc_hpc.methods.mlblue.state import State
from mlmc_hpc.methods.mlblue.sums import FOLDS, FoldSums
from mlmc_hpc.statistics.terms import Term


class _HeldOut(NamedTuple):
    """A group's part in the estimates [component, target]."""

    correction: np.ndarray
    variance: np.ndarray
    doubt: np.ndarray  # the relative standard error of that variance, by the folds' spread


class Estimate:
    """Arrays are by component, and the parts of its variance [component, group]."""

    def __init__(self, state: State, limits: LevelLimits) -> None:
        samples = state.usable()
        assert state.layout
        sums = {group: each.sums for group, each in samples.items() if each.sums}
        self.levels = Levels(samples, state.cost, state.layout, limits)
        self.regressions = learnt = Regressions(sums)
        self.floors = self.levels.floors(learnt.groups)
        self.weights: dict[Term, np.ndarray] = {}  # [fold left out, component, member, level]
        self.predicted = self._weigh()

        # The targets are the finest level's mean, and then the mean of each difference.
        identity = np.eye(self.levels.top + 1)
        targets = np.column_stack([identity[:, -1], np.diff(identity, axis=1)])
        centre = self._centre()
        estimates = centre @ targets
        variances, self.parts, doubts = (
            np.zeros(centre.shape),
            *np.zeros((2, *self.predicted.shape)),
        )
        for group, each in sums.items():
            weights, place = self.weights[group][:FOLDS] @ targets, learnt.place[group]
            mean = learnt.training[group].means[-1]
            found = _held_out(each, weights, mean, centre[:, group.levels])
            estimates, variances = estimates + found.correction, variances + found.variance
            self.parts[:, place], doubts[:, place] = found.variance[:, 0], found.doubt[:, 0]
        self.mean, self.variance = estimates[:, 0], variances[:, 0]
        self._differences = estimates.T, variances.T

        self.kurtoses, counts = self.levels.kurtoses(learnt.groups), np.maximum(learnt.counts, 1)
        self._doubts = np.maximum(np.sqrt(np.minimum((self.kurtoses - 1) / counts, 1)), doubts)
        self._selection = np.sqrt(np.minimum((self.kurtoses - 3) / counts, 1)) / 2
        self.cautious_parts = np.maximum(self.parts * (1 + self._doubts), self.predicted)

    @cached_property
    def rates(self) -> RateModel:
        """For the bias."""
        return self.levels.with_means(*self._differences)

    def safe_variance(self, confidence: float | None) -> np.ndarray:
        """With a margin for the variances' own errors, and for counts that follow their samples.

        With a confidence it is at least Student's, by Welch and Satterthwaite's degrees of freedom.
        """
        selection_bias = (np.sqrt(self.cautious_parts) * self._selection).sum(axis=1)
        safe = self.cautious_parts.sum(axis=1) + selection_bias**2
        if not confidence:
            return safe
        shares = self.parts / np.where(self.variance > 0, self.variance, 1)[:, None]
        dof = 2 / np.maximum(((shares * self._doubts) ** 2).sum(axis=1), 1e-9)
        return np.maximum(safe, self.variance * student_inflation(dof, confidence))

    def _weigh(self) -> np.ndarray:
        """Finds the weights, and gives the parts of the variance that the covariances predict."""
        learnt, identity = self.regressions, np.eye(self.levels.top + 1)
        variances = np.maximum(learnt.variances, self.floors.at(learnt.within @ learnt.counts))
        rows = learnt.rows / np.sqrt(variances)[..., None]
        information = (rows * (learnt.tails @ learnt.counts)[:, None]).swapaxes(2, 3) @ rows
        projections = rows @ solve(information, identity)
        for group in learnt.training:
            place = learnt.place[group]
            tails = np.flatnonzero(learnt.tails[:, place])
            own = rows[:, :, tails][..., group.levels].swapaxes(2, 3)
            self.weights[group] = learnt.counts[place] * own @ projections[:, :, tails]
        predicted: np.ndarray = projections[-1, :, :, -1] ** 2 @ learnt.tails * learnt.counts
        return predicted * self.levels.varies[:, None]

    def _centre(self) -> np.ndarray:
        """All levels' means [component, level], from all samples. Offsets stay out of the sum."""
        rough = np.transpose([each.mean for each in self.levels.values])
        centre = rough.copy()
        for group, weights in self.weights.items():
            gaps = self.regressions.training[group].means[-1] - rough[:, group.levels]
            centre += np.einsum("cm,cml->cl", gaps, weights[-1])
        return centre


def _held_out(
    sums: FoldSums, weights: np.ndarray, mean: np.ndarray, centre: np.ndarray
) -> _HeldOut:
    """For weights [fold, component, member, target], and the group's `mean` over all folds.

    The folds' estimates are correlated, since each one's samples help to weigh the others. The
    jackknife variance of the weights' effect allows for that, and for a group whose few samples lie
    far from the true means.
    """
    counts = sums.counts[:, None, None]
    gaps = np.einsum("fcm,fcmt->fct", sums.means - mean, weights)
    effects = np.einsum("cm,fcmt->fct", mean - centre, weights)
    squares = np.maximum((weights * (sums.scatters @ weights)).sum(axis=2), 0) + counts * gaps**2
    by_fold = squares / counts**2 * sums.count / (sums.count - 1)
    variance = by_fold.mean(axis=0)
    doubt = by_fold.std(axis=0, ddof=1) / FOLDS**0.5 / np.where(variance > 0, variance, 1)
    jackknife = (FOLDS - 1) * effects.var(axis=0)
    return _HeldOut((gaps + effects).mean(axis=0), variance / FOLDS + jackknife, doubt)

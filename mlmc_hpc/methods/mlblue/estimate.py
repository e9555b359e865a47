"""The best linear unbiased estimate of the levels' means, and its error.

Group k has n samples with the mean q and the covariance C. With each padded to all levels,

    estimate = Σₖ Bₖᵀ qₖ,    Bₖ = nₖ Cₖ⁻¹ Ψ⁻¹,    Ψ = Σₖ nₖ Cₖ⁻¹.

Any C gives Σ Bₖ = I, and so no bias, unless it was learnt from the samples that it weighs. So each
fold is weighed with the regressions of the others, and the folds' estimates are averaged. The error
is measured on those held-out samples too, and does not assume that C is right.
"""

from typing import NamedTuple

import numpy as np

from mlmc_hpc.estimators.accuracy import student_inflation
from mlmc_hpc.estimators.base import LevelLimits
from mlmc_hpc.methods.mlblue.bias import MeshBias
from mlmc_hpc.methods.mlblue.levels import Levels
from mlmc_hpc.methods.mlblue.regressions import Regressions, solve
from mlmc_hpc.methods.mlblue.state import State
from mlmc_hpc.methods.mlblue.sums import FOLDS, FoldSums
from mlmc_hpc.statistics.terms import Term

DISTRUST = 4  # a group counts half if it has this many samples for each unit of kurtosis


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
        # A bias is told from the differences of neighbours, so groups must then not skip levels.
        self.regressions = learnt = Regressions(sums, self.levels.top + 1 == limits.levels)
        self.floors = self.levels.floors(learnt.groups)
        learnt.keep_plain(self.levels.difference_kurtoses)
        self.kurtoses = self.levels.kurtoses(learnt.groups)
        self.weights: dict[Term, np.ndarray] = {}  # [fold left out, component, member, level]
        # The targets are the finest level's mean, and then the mean of each difference.
        identity = np.eye(self.levels.top + 1)
        targets = np.column_stack([identity[:, -1], np.diff(identity, axis=1)])
        predicted, centre = self._weigh(targets), self._centre()
        estimates, parts = centre @ targets, np.zeros(predicted.shape)
        doubts = np.zeros(predicted.shape)
        for group, each in sums.items():
            weights, place = self.weights[group][:FOLDS] @ targets, learnt.place[group]
            mean = learnt.training[group].means[-1]
            found = _held_out(each, weights, mean, centre[:, group.levels])
            estimates += found.correction
            parts[..., place], doubts[..., place] = found.variance, found.doubt
        counts = np.maximum(learnt.counts, 1)
        doubts = np.maximum(doubts, np.sqrt(np.minimum((self.kurtoses - 1) / counts, 1))[:, None])
        cautious = np.maximum(parts * (1 + doubts), predicted)

        self.mean, self.variance = estimates[:, 0], parts[:, 0].sum(axis=1)
        self.parts, self.predicted, self.cautious_parts = (
            parts[:, 0],
            predicted[:, 0],
            cautious[:, 0],
        )
        self.bias = MeshBias(self.levels.plain, estimates.T[1:], cautious.sum(axis=2).T[1:], limits)
        self._doubts = doubts[:, 0]
        self._selection = np.sqrt(np.minimum((self.kurtoses - 3) / counts, 1)) / 2

    def safe_variance(self, confidence: float | None) -> np.ndarray:
        """With a margin for the variances' own errors, and for counts that follow their samples.

        With a confidence it is at least Student's, by Welch and Satterthwaite's degrees of freedom.
        """
        # A level's groups grow together, so they count as one term.
        finest = np.eye(self.levels.top + 1)[[group.level for group in self.regressions.groups]]
        selection_bias = np.sqrt(self.cautious_parts * self._selection**2 @ finest).sum(axis=1)
        safe = self.cautious_parts.sum(axis=1) + selection_bias**2
        if not confidence:
            return safe
        shares = self.parts / np.where(self.variance > 0, self.variance, 1)[:, None]
        dof = 2 / np.maximum(((shares * self._doubts) ** 2).sum(axis=1), 1e-9)
        return np.maximum(safe, self.variance * student_inflation(dof, confidence))

    def _weigh(self, targets: np.ndarray) -> np.ndarray:
        """Finds the weights. Gives the variances [component, target, group] that C predicts."""
        learnt, identity = self.regressions, np.eye(self.levels.top + 1)
        variances = np.maximum(learnt.variances, self.floors.at(learnt.within @ learnt.counts))
        rows = learnt.rows / np.sqrt(variances * (1 + learnt.leverages))[..., None]
        # A few samples add little where other groups have many, and one outlier can cost much.
        worth = learnt.counts**2 / (learnt.counts + DISTRUST * (self.kurtoses - 1))
        information = (rows * (worth @ learnt.tails.T)[..., None]).swapaxes(2, 3) @ rows
        projections = rows @ solve(information, identity)
        for group in learnt.training:
            place = learnt.place[group]
            tails = np.flatnonzero(learnt.tails[:, place])
            own = rows[:, :, tails][..., group.levels].swapaxes(2, 3)
            self.weights[group] = worth[:, place, None, None] * own @ projections[:, :, tails]
        squares = (projections[-1] @ targets).swapaxes(1, 2) ** 2 @ learnt.tails
        factors = worth**2 / np.maximum(learnt.counts, 1) * self.levels.varies[:, None]
        return np.asarray(squares * factors[:, None])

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

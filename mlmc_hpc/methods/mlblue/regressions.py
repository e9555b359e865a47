"""The covariances of groups, as regressions of each level on the coarser ones in its group.

Let r = uᵀq be the residual of a group's finest level, and s² its variance. The group without that
level has a residual of its own, and so on down. These residuals are uncorrelated, so

    C⁻¹ = Σ u uᵀ / s²,   summed over the group and these *tails* of it.

Each regression pools the samples of all groups that hold its levels.
"""

from collections.abc import Mapping

import numpy as np

from mlmc_hpc.methods.mlblue.groups import bits_of, subgroups
from mlmc_hpc.methods.mlblue.sums import FOLDS, FoldSums
from mlmc_hpc.statistics.moments import ROUNDING
from mlmc_hpc.statistics.terms import Term

RIDGE = 1e-10  # of a variance: what is left of it when levels are exactly collinear


class Regressions:
    """Of the sampled groups and all their subgroups.

    `rows`, `variances` and `leverages` are [fold, component, group]. The fold is the one that is
    left out, and the last entry leaves out none.
    """

    def __init__(self, sums: Mapping[Term, FoldSums], with_gaps: bool = True) -> None:
        self.groups = subgroups(sums, with_gaps)
        self.place = {group: place for place, group in enumerate(self.groups)}
        self.counts = np.array([sums[g].count if g in sums else 0 for g in self.groups], float)
        bits = np.array([bits_of(group.levels) for group in self.groups])
        up_to_finest = np.array([(2 << group.level) - 1 for group in self.groups])
        # [a, b]: whether group a lies within group b, and whether it is b or a tail of b.
        self.within = (bits[:, None] & bits == bits[:, None]).astype(float)
        self.tails = (up_to_finest[:, None] & bits == bits[:, None]).astype(float)
        self.training = {group: each.training() for group, each in sums.items()}
        shape = (FOLDS + 1, next(iter(sums.values())).means.shape[1], len(self.groups))
        self.rows = np.zeros((*shape, self.groups[-1].level + 1))  # u, by level
        self.variances = np.zeros(shape)  # s²
        self.leverages = np.zeros(shape)  # the share that the slopes' errors add to s²
        scatters = {group: _beyond_rounding(each) for group, each in self.training.items()}
        pooled = {group.levels: self._pooled(group, scatters) for group in self.groups}
        for place, group in enumerate(self.groups):
            scatter, dof = pooled[group.levels]
            self.rows[:, :, place, group.level] = 1
            if not (tail := group.levels[1:]):
                self.variances[..., place] = scatter[..., 0, 0] / dof
                self._borrow_variance(group.level)
                continue
            slopes, residual, leverage = _regress(scatter, *pooled[tail])
            self.rows[:, :, place, list(tail)] = -slopes
            self.variances[..., place] = residual / (dof - len(tail))
            self.leverages[..., place] = leverage

    def level_variances(self) -> np.ndarray:
        """Var Q [component, level]."""
        places = [self.place[Term.alone(level)] for level in range(self.rows.shape[-1])]
        return self.variances[-1][:, places]

    def keep_plain(self, kurtoses: np.ndarray) -> None:
        """Take the plain difference of two close levels, if their samples are few for its tails.

        A regression cannot then be trusted to leave less, and slopes above 1 would only add to the
        coarser levels' variance. `kurtoses` [level, component] are those of the differences. The
        level below stands in, since a choice that saw the held-out fold would leave a bias.
        """
        pooled = self.within @ self.counts
        for level in range(1, len(kurtoses)):
            plain, own = self.difference_variance(level), self.place[Term.alone(level)]
            is_close = 4 * plain < self.variances[..., own]
            for group, place in self.place.items():
                if group.levels[:2] == (level, level - 1):
                    rows, are_few = self.rows[:, :, place], pooled[place] < 3 * kurtoses[level - 1]
                    chosen = is_close & are_few & (rows.sum(axis=2) < 0)
                    rows[chosen] = 0
                    rows[chosen, level - 1 : level + 1] = -1, 1
                    self.variances[chosen, place] = plain[chosen]
                    self.leverages[chosen, place] = 0

    def difference_variance(self, level: int) -> np.ndarray:
        """Var(Q − its partner) = s² + (1 − slope)² Var Q(level − 1), as [fold, component]."""
        pair, below = self.place[Term.pair(level)], self.place[Term.alone(level - 1)]
        excess = (1 + self.rows[:, :, pair, level - 1]) ** 2
        return np.asarray(self.variances[..., pair] + excess * self.variances[..., below])

    def _pooled(
        self, group: Term, scatters: Mapping[Term, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scatter of its levels, and the degrees of freedom."""
        parts, dof = [], np.zeros(FOLDS + 1)
        for other, scatter in scatters.items():
            if self.within[self.place[group], self.place[other]]:
                members = np.array([other.levels.index(level) for level in group.levels])
                parts.append(scatter[..., members[:, None], members])
                dof += self.training[other].counts - 1
        return np.sum(parts, axis=0), dof[:, None]

    def _borrow_variance(self, level: int) -> None:
        """Var Q = slope² Var Q(level − 1) + s², where the samples below have seen more of the tail.

        The slope's error must be below that of the level's own sample variance.
        """
        if not level:
            return
        pooled, pair = self.within @ self.counts, self.place[Term.pair(level)]
        *coarser, alone = (self.place[Term.alone(n)] for n in range(level + 1))
        residual = self.variances[..., pair]
        explained = self.rows[:, :, pair, level - 1] ** 2 * self.variances[..., coarser[-1]]
        is_sure = pooled[pair] * (explained + residual) >= pooled[alone] * residual
        if pooled[alone] < pooled[coarser].max():
            np.copyto(self.variances[..., alone], explained + residual, where=is_sure)


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For positive definite matrices, whose rows may differ in scale."""
    scales = np.diagonal(matrices, axis1=-2, axis2=-1)[..., None] ** -0.5
    return scales * np.linalg.solve(scales * matrices * scales.swapaxes(-1, -2), scales * right)


def _beyond_rounding(sums: FoldSums) -> np.ndarray:
    squares = np.diagonal(sums.scatters, axis1=2, axis2=3)
    varies = squares > sums.counts[:, None, None] * (ROUNDING * sums.means) ** 2
    return sums.scatters * (varies[..., None] & varies[..., None, :])


def _regress(
    scatter: np.ndarray, tail_scatter: np.ndarray, tail_dof: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first member's slopes on the others, its residual sum of squares, and the leverage.

    That is trace(S⁻¹ C), for the others' scatter S in these samples and their covariance C in all.
    For p others and n typical samples it is p / n, and far more if the samples miss a tail.
    """
    total, cross, others = scatter[..., 0, 0], scatter[..., 1:, :1], scatter[..., 1:, 1:]
    squares = np.diagonal(others, axis1=-2, axis2=-1)
    ridge = np.where(squares > 0, RIDGE * squares, 1)[..., None] * np.eye(squares.shape[-1])
    solved = solve(others + ridge, np.concatenate([cross, tail_scatter], axis=-1))
    slopes, ratios = solved[..., :1], np.diagonal(solved[..., 1:], axis1=-2, axis2=-1)
    residual = total + (slopes * (others @ slopes - 2 * cross)).sum(axis=(-2, -1))
    leverage = ratios.sum(axis=-1, where=squares > 0) / tail_dof
    # Samples that show nothing leave the plain difference from the next level.
    slopes[..., 0, 0] += (total == 0) & (squares[..., 0] == 0)
    return slopes[..., 0], np.maximum(residual, 0), np.maximum(leverage, 0)

"""What is known of a group's samples, in memory that does not grow with their number."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field

import numpy as np

from mlmc_hpc.methods.mlblue.sums import FOLDS, FoldSums
from mlmc_hpc.model import Facts
from mlmc_hpc.statistics.accumulator import Timing
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.store.trees import Format, Tree

KEPT = 32  # of a group's first samples, to recognise the model by
_SUMS = Format(FoldSums, "counts means scatters")


@dataclass(frozen=True)
class Samples:
    """Members are the group's levels, from the finest down. `a + b` pools two sets of samples."""

    sums: FoldSums | None = None
    # Of the first two members, with the rows of a pair: their difference, the fine, the coarse.
    moments: Moments = field(default_factory=Moments)
    kept: dict[int, np.ndarray] = field(default_factory=dict)  # by index: [component, member]
    failures: dict[int, str] = field(default_factory=dict)
    timing: Timing = field(default_factory=Timing)  # in core seconds
    facts: Facts = field(default_factory=dict)

    @classmethod
    def of(cls, indices: np.ndarray, values: np.ndarray) -> Samples:
        """For rising indices, and their samples' values [component, member, sample]."""
        if not len(indices):
            return cls()
        fine = values[:, 0]
        if values.shape[1] > 1:
            table = Moments.of(np.array([fine - values[:, 1], fine, values[:, 1]])).table
        else:
            table = Moments.of(fine).table[:, None] * np.array([1, 1, 0])[:, None]
        first = enumerate(indices[: np.searchsorted(indices, KEPT)].tolist())
        kept = {index: values[..., place].copy() for place, index in first}
        return cls(FoldSums.of(indices, values), Moments(len(indices), table), kept)

    def __add__(self, other: Samples) -> Samples:
        return Samples(
            self.sums + other.sums if self.sums and other.sums else self.sums or other.sums,
            self.moments + other.moments,
            self.kept | other.kept,
            self.failures | other.failures,
            self.timing + other.timing,
            other.facts or self.facts,
        )

    @property
    def count(self) -> int:
        return self.moments.count

    @property
    def are_enough(self) -> bool:
        """Whether each fold has a sample, and the other folds enough for a regression."""
        if not self.sums or not self.sums.counts.all():
            return False
        others = self.count - self.sums.counts.max()
        return bool(others >= min(2 * self.sums.means.shape[2], FOLDS + 3) + 1)

    def tree(self) -> Tree:
        return {
            "sums": self.sums and _SUMS.tree(self.sums),
            "count": self.count,
            "moments": self.moments.table,
            "indices": list(self.kept),
            "kept": np.array(list(self.kept.values())),
            "failures": list(self.failures.items()),
            "timing": list(asdict(self.timing).values()),
            "facts": {name: dict(each) for name, each in self.facts.items()},
        }

    @classmethod
    def of_tree(cls, tree: Tree) -> Samples:
        return cls(
            tree["sums"] and _SUMS.value(tree["sums"]),
            Moments(tree["count"], tree["moments"]),
            dict(zip(tree["indices"], tree["kept"], strict=True)),
            dict(tree["failures"]),
            Timing(*tree["timing"]),
            tree["facts"],
        )

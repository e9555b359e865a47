"""What the multilevel and the single-level methods share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlmc_hpc.estimators.accuracy import Accuracy
from mlmc_hpc.estimators.allocation import Allocation, Independent
from mlmc_hpc.estimators.base import Hierarchy
from mlmc_hpc.estimators.bias import POOLED_LEVELS
from mlmc_hpc.estimators.survey import Survey
from mlmc_hpc.statistics.evidence import Evidence
from mlmc_hpc.statistics.terms import Telescope

FIRST_LEVELS = 3
LEAST_BASE_LEVEL_PILOT = 2  # a finer base level still starts with this level's count


class Wish(NamedTuple):
    """Successful samples by term, and the estimate that they are for."""

    counts: Mapping[int, float]
    telescope: Telescope


@dataclass(frozen=True)
class Method(ABC):
    """`order` is the power of h that Richardson's extrapolation removes from the bias."""

    hierarchy: Hierarchy
    allocation: Allocation = field(default_factory=Independent)
    order: float | None = None
    drops_levels: bool = True  # Markov chains do not, being built on the coarser ones

    @property
    @abstractmethod
    def depth(self) -> int:
        """The pairs to tell the bias from, where the telescope has fewer."""

    @abstractmethod
    def start(self, earlier: Telescope | None, sampled: Collection[int]) -> Telescope: ...

    @abstractmethod
    def fixed(self, samples: Sequence[int], sampled: Collection[int]) -> Wish:
        """For given counts by level."""

    @abstractmethod
    def step(self, survey: Survey, accuracy: Accuracy) -> Wish:
        """The next round, for an accuracy that has not been reached."""

    @abstractmethod
    def outlook(self, survey: Survey, accuracy: Accuracy) -> Mapping[int, float]:
        """The counts at which that accuracy is expected, on levels to come too."""

    def survey(self, evidence: Evidence) -> Survey:
        return Survey(evidence, self.hierarchy, self.depth)

    def pilot(self, telescope: Telescope) -> dict[int, float]:
        lowest = max(min(telescope.base, telescope.top - self.depth), 0)
        counts = {n: self.allocation.pilot(n) for n in range(lowest + 1, telescope.top + 1)}
        base = self.allocation.pilot(min(telescope.base, LEAST_BASE_LEVEL_PILOT))
        return {-telescope.base: base, **counts}

    def telescope(self, base: int, top: int) -> Telescope:
        extrapolates = self.order and top and top + 1 != self.hierarchy.levels
        ratio = self.hierarchy.refinement ** (self.order or 1)
        return Telescope(base, top, 1 / (ratio - 1) if extrapolates else 0)

    @property
    def first_top(self) -> int:
        max_level, levels, resolved_level, _ = self.hierarchy
        least = max(FIRST_LEVELS + bool(self.order), resolved_level + 1)
        return min((levels or least) - 1, max_level)

    def sharpened(self, counts: np.ndarray, done: np.ndarray) -> np.ndarray:
        """At least twice the samples in the rows that the bias is estimated from."""
        first = max(len(done) - POOLED_LEVELS - bool(self.order), 1)
        return np.append(counts[:first], np.maximum(counts, 2 * done)[first:])

    def bias_may_be_noise(self, survey: Survey, accuracy: Accuracy) -> bool:
        """Whether more samples might pass a bias test that has failed."""
        likely, least, noise, _ = survey.tail
        unclear = ~accuracy.passes(likely) & (noise > accuracy.tolerance / 8)
        return bool(np.any(unclear) and np.all(accuracy.passes(least)))

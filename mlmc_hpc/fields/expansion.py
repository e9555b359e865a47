"""Fields that are a sum of modes, with more terms on finer levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from mlmc_hpc.fields.base import Field, Load, Modal, Points, Sampler
from mlmc_hpc.fields.transforms import IDENTITY, Transform

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_TERMS_PER_WORK = 40  # measured: matrix products are that much faster than solves
_LITTLE, _NEARLY_ALL = 0.8, 0.99


class Basis(Protocol):
    """`counts` are the terms of all levels up to the one meant.

    A level's leading modes stand for those of the level below, so that samples are coupled.
    """

    def modes(self, counts: tuple[int, ...], points: np.ndarray) -> np.ndarray:
        """The modes, of shape (terms, points), each scaled by its standard deviation."""

    def retained(self, counts: tuple[int, ...]) -> float:
        """The share of the variance, averaged over the domain."""

    def memory(self, terms: int) -> float: ...


@dataclass(frozen=True)
class Expansion(Field):
    """`terms` is a count that grows by `refinement`, or counts by level whose last repeats."""

    basis: Basis
    terms: int | Sequence[int]
    law: Transform = IDENTITY
    refinement: int = 2

    def build(self, level: int, points: Points, comm: Intracomm | None) -> Sampler:
        counts = tuple(map(self._count, range(level + 1)))
        modes = [self.basis.modes(counts[: level + 1 - down], x) for down, x in enumerate(points)]
        sampler, retained = Modal(modes, self.law), self.basis.retained(counts)
        facts: dict[str, str | float] = {"terms": counts[-1], "retained_variance": retained}
        if retained < (_LITTLE if level and counts[-1] > counts[-2] else _NEARLY_ALL):
            facts["warning"] = (
                f"the finest level's {counts[-1]:,} terms retain {retained:.1%} of the variance, "
                "and the stated bias may not cover the rest. Raise terms, or use another sampler."
            )
        sampler.facts = facts
        return sampler

    def memory(self, load: Load) -> float:
        terms = self._count(load.level)
        return 10 * terms * load.points / load.ranks + self.basis.memory(terms)

    def work(self, load: Load) -> float:
        return self._count(load.level) * load.points / _TERMS_PER_WORK

    def mode_count(self, level: int) -> int:
        return self._count(level)

    def _count(self, level: int) -> int:
        if isinstance(self.terms, int):
            return int(self.terms * self.refinement**level)
        return self.terms[min(level, len(self.terms) - 1)]

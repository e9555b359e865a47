"""The time and memory of every level, foreseen from level 0. Neither depends on the machine."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple, Self

from mlmc_hpc.solvers import UNKNOWNS_PER_RANK
from mlmc_hpc.solvers.lanes import LANES

if TYPE_CHECKING:
    from mlmc_hpc.models.forms.problem import Problem

# By the dimension of the cells. Beyond, AMG is about as fast, and needs far less memory.
_BATCH_LIMITS = {1: 100_000, 2: 100_000, 3: 8000}
_NEWTON_STEPS = 4
MOST_IN_LOADS = 2**24  # numbers, of all the steps of a batched level


class Size(NamedTuple):
    dimension: int
    refinement: float
    first_cells: int
    first_unknowns: int
    per_cell: int  # the rows of an element matrix
    is_linear: bool
    steps: int  # on level 0: 0 for none, and 1 if their number is not known
    batch_limit: int
    may_be_batched: bool

    @classmethod
    def of(
        cls, problem: Problem, refinement: float, batch_limit: int | None, batched_steps: int
    ) -> Self:
        """`batched_steps` is their number, or 0 if there are none that can be batched."""
        d = problem.mesh.topological_dimension
        may_be_batched = bool(batched_steps) if problem.steps else not problem.obstacle()
        return cls(
            d,
            refinement,
            problem.by_cell.dim(),
            problem.space.dim(),
            sum(each.block_size * each.cell_node_list.shape[1] for each in problem.space),
            problem.is_linear,
            batched_steps or int(bool(problem.steps)),
            _BATCH_LIMITS[d] if batch_limit is None else batch_limit,
            may_be_batched,
        )

    def cells(self, level: int) -> float:
        return self.first_cells * self.refinement ** (self.dimension * level)

    def unknowns(self, level: int) -> float:
        """Exact for P1 on a cube, where much of level 0 is boundary."""
        side = max(self.first_unknowns ** (1 / self.dimension) - 1, 1)
        return (side * self.refinement**level + 1) ** self.dimension

    def batch(self, level: int, ranks: int) -> int:
        return LANES if self._is_batched(level, ranks) else 1

    def preferred_ranks(self, level: int) -> int:
        return max(int(self.unknowns(level)) // UNKNOWNS_PER_RANK, 1)

    def work(self, level: int) -> float:
        """Roughly microseconds on one rank."""
        unknowns, entries = self.unknowns(level), self.cells(level) * self.per_cell**2
        steps = self.steps * self.refinement**level
        if self._is_batched(level, 1):
            factor = self._factor_entries(level)
            factorising = 0.002 * entries + 5e-5 * factor**2 / unknowns
            return factorising + steps * (0.001 * entries + 5e-4 * factor)
        solves = 1 if self.is_linear else _NEWTON_STEPS
        return max(steps, 1) * solves * (2000 + 0.05 * entries + 2 * unknowns)

    def memory(self, level: int, ranks: int) -> float:
        cells, entries = self.cells(level), self.cells(level) * self.per_cell**2
        unknowns, factor = self.unknowns(level), self._factor_entries(level)
        if self._is_batched(level, ranks):
            loads = min(self.steps * self.refinement**level * unknowns, MOST_IN_LOADS)
            return 1000 * cells + 80 * entries + 150 * factor + 8 * loads
        may_be_factorised = ranks == 1 and unknowns <= 2.5 * self.batch_limit
        # Firedrake makes a mesh on one rank before it shares it out.
        total = 700 * cells + (700 * cells + 20 * entries) / ranks
        return total + (24 * factor if may_be_factorised else 0)

    def _is_batched(self, level: int, ranks: int) -> bool:
        return self.may_be_batched and ranks == 1 and self.unknowns(level) <= self.batch_limit

    def _factor_entries(self, level: int) -> float:
        size = self.unknowns(level)
        return size * {1: 2, 2: 2.5 * math.log2(size), 3: 9 * size ** (1 / 3)}[self.dimension]

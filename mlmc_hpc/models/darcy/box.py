"""P1 on the unit box, where the grid's structure makes the fastest solvers possible."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mlmc_hpc.fields.base import Field, Load
from mlmc_hpc.model import Level, MeshOfLevel, pair
from mlmc_hpc.models.darcy.embedded import EmbeddedEngine, embedded_memory, solves_directly
from mlmc_hpc.models.darcy.model import FIELD_BYTES, Darcy, DarcyLevel, Engine
from mlmc_hpc.models.darcy.problem import Problem

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Bytes per node of a rank's block for Firedrake, measured, by dimension.
_NODE_BYTES = {1: 1100, 2: 2000, 3: 6200}


@dataclass
class BoxDarcy(Darcy):
    """−∇·(k ∇p) = f on the unit box. Level ℓ has cells · refinement^ℓ cells per side."""

    problem: Problem
    cells: int
    log_conductivity: Field

    @property
    def dimension(self) -> int:
        return self.problem.dimension

    @property
    def quantities(self) -> Mapping[str, object]:
        return self.problem.quantities

    def space(self) -> MeshOfLevel:
        from mlmc_hpc.models.darcy.spaces import BoxSpace

        return BoxSpace(self.dimension, self.cells, self.refinement)

    def build(self, level: int, comm: Intracomm | None) -> Level:
        ranks = comm.size if comm else 1
        engines = [self._engine(self._cells(each), comm, ranks) for each in pair(level)]
        sampler = self.log_conductivity.build(level, [each.points for each in engines], comm)
        facts = {"field": sampler.facts}
        return DarcyLevel(sampler, engines, self.batch(level, ranks), facts, self.meshes, comm)

    def input_counts(self, level: int) -> Mapping[str, int | None]:
        return {"field": self.log_conductivity.mode_count(level)}

    def unknowns(self, level: int) -> int:
        return self.problem.grid(self._cells(level)).nodes

    def solves_directly(self, level: int) -> bool:
        return solves_directly(self.dimension, self._cells(level))

    def solver(self, level: int, ranks: int, petsc_solver: str) -> str:
        if self.uses_petsc(ranks):
            return f"firedrake: {petsc_solver}"
        return f"embedded: {'cholesky' if self.solves_directly(level) else 'cg + multigrid'}"

    def work(self, level: int) -> float:
        """N log₂ N for N nodes, plus the field's: equal for both engines, so they agree."""
        nodes = self.unknowns(level)
        return nodes * math.log2(nodes) + self.log_conductivity.work(Load(level, nodes))

    def field_memory(self, level: int, ranks: int, batch: int) -> float:
        return self.log_conductivity.memory(Load(level, self.unknowns(level), ranks, batch))

    def memory(self, level: int, ranks: int) -> float:
        dimension, nodes, batch = self.dimension, self.unknowns(level), self.batch(level, ranks)
        fields = self.field_memory(level, ranks, batch) + FIELD_BYTES * nodes * len(self.meshes)
        if self.uses_petsc(ranks):
            # Neighbouring blocks both hold the nodes between them.
            sides = (self._cells(each) / ranks ** (1 / dimension) + 1 for each in pair(level))
            return fields + _NODE_BYTES[dimension] * sum(side**dimension for side in sides)
        return fields + sum(embedded_memory(dimension, self._cells(n), batch) for n in pair(level))

    def _cells(self, level: int) -> int:
        return int(self.cells * self.refinement**level)

    def _engine(self, cells: int, comm: Intracomm | None, ranks: int) -> Engine:
        if not self.uses_petsc(ranks):
            return EmbeddedEngine(self.problem, cells)
        from mlmc_hpc.models.darcy.distributed import FiredrakeEngine

        return FiredrakeEngine(self.problem, cells, comm, self.petsc_options)

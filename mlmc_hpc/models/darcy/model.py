"""Darcy flow as a model: a field and two engines per level."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mlmc_hpc.fields.circulant import CirculantField
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.embedding import embed
from mlmc_hpc.machine import firedrake
from mlmc_hpc.model import Level, Model, Outputs
from mlmc_hpc.models.darcy.embedded import EmbeddedEngine, embedded_memory, solves_directly
from mlmc_hpc.models.darcy.problem import Engine, Problem
from mlmc_hpc.solvers.lanes import LANES

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

EngineName = Literal["auto", "embedded", "firedrake"]

_BATCH_NODES = 2**14  # a batch's arrays then stay in the second-level cache
_NODES_PER_RANK = 250_000  # from here on, AMG scales well over the ranks of a group
_CELLS_PER_LENGTH = 4
# The padding of a grid that resolves the field, within these sizes, stands for all finer ones.
_PROBE_CELLS = {1: (256, 4096), 2: (64, 128), 3: (16, 24)}
# Bytes, measured: per point of the embedding; and per node for Firedrake, by dimension, of what a
# group shares, and of what its leader holds while it builds the mesh alone.
_FIELD_BYTES = 40
_SHARED_BYTES = {1: 1000, 2: 1500, 3: 5000}
_LEADER_BYTES = {1: 300, 2: 900, 3: 4500}


@dataclass
class Darcy(Model):
    """Level ℓ has cells · 2^ℓ cells per side. `auto` uses Firedrake where ranks share a sample."""

    problem: Problem
    cells: int
    covariance: Covariance
    mean: float = 0
    engine: EngineName = "auto"
    petsc_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.parallel = self.engine == "firedrake" or (
            self.engine == "auto" and firedrake.is_installed()
        )
        # Coarser grids all see white noise, and agree with each other on a wrong answer.
        self._resolving_cells = _CELLS_PER_LENGTH / max(min(self.covariance.lengths), 1e-12)
        if self.covariance.variance:
            self.resolved_level = math.ceil(math.log2(max(self._resolving_cells / self.cells, 1)))

    def build(self, level: int, comm: Intracomm | None) -> Level:
        cells, ranks = self.cells << level, comm.size if comm else 1
        engines = [self._engine(cells >> down, comm, ranks) for down in range(min(level + 1, 2))]
        sampler = CirculantField(self.covariance, self.mean, cells)
        return _DarcyLevel(sampler, engines, self._batch(level, ranks))

    def work(self, level: int) -> float:
        """N log N for N nodes. It is the same for both engines, so that they give one answer."""
        return self._nodes(level) * math.log2(self._nodes(level))

    def memory(self, level: int, ranks: int) -> float:
        dimension, nodes, batch = (
            self.problem.dimension,
            self._nodes(level),
            self._batch(level, ranks),
        )
        fields = _FIELD_BYTES * batch * self.padding * nodes
        if self.uses_firedrake(ranks):
            per_node = _SHARED_BYTES[dimension] / ranks + _LEADER_BYTES[dimension]
            return fields + per_node * nodes * (1 + 2**-dimension)
        both = (self.cells << level >> down for down in range(min(level + 1, 2)))
        return fields + sum(embedded_memory(dimension, cells, batch) for cells in both)

    def preferred_ranks(self, level: int) -> int:
        """One rank of the embedded engine outruns several of Firedrake, so it keeps what fits."""
        return max(self._nodes(level) // _NODES_PER_RANK, 1) if self.engine == "firedrake" else 1

    def uses_firedrake(self, ranks: int) -> bool:
        return self.engine == "firedrake" or ranks > 1

    @cached_property
    def padding(self) -> float:
        """Points of the circulant embedding per cell. Raises if there is no embedding."""
        cells = int(np.clip(self._resolving_cells, *_PROBE_CELLS[self.problem.dimension]))
        return math.prod(embed(self.covariance, cells).shape) / cells**self.problem.dimension

    def _nodes(self, level: int) -> int:
        return self.problem.grid(self.cells << level).nodes

    def _batch(self, level: int, ranks: int) -> int:
        if self.uses_firedrake(ranks):
            return 1
        batch = max(_BATCH_NODES // self._nodes(level), 1)
        coarsest = self.cells << max(level - 1, 0)
        if solves_directly(self.problem.dimension, coarsest):
            return max(batch // LANES, 1) * LANES
        return batch

    def _engine(self, cells: int, comm: Intracomm | None, ranks: int) -> Engine:
        if not self.uses_firedrake(ranks):
            return EmbeddedEngine(self.problem, cells)
        from mlmc_hpc.models.darcy.distributed import FiredrakeEngine

        return FiredrakeEngine(self.problem, cells, comm, self.petsc_options)


class _DarcyLevel(Level):
    def __init__(self, sampler: CirculantField, engines: list[Engine], batch: int) -> None:
        self._sampler, self._engines = sampler, engines
        self.inputs, self.batch = sampler.inputs, batch

    def evaluate(self, xi: np.ndarray) -> Outputs:
        return self._engines[0](self._sampler.sample(xi))

    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        """The fine field is exact, so every other vertex of it is an exact coarse field."""
        fine, coarse = self._engines
        fields = self._sampler.sample(xi)
        every_other = (slice(None), *[slice(None, None, 2)] * (fields.ndim - 1))
        return fine(fields), coarse(fields[every_other])

    def close(self) -> None:
        for engine in self._engines:
            engine.close()

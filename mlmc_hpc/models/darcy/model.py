"""What Darcy models share: a level is a sampler, and an engine for each of two meshes."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from mlmc_hpc.fields.base import Sampler
from mlmc_hpc.machine import firedrake
from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.model import Facts, Level, MeshOfLevel, Outputs, PullBack
from mlmc_hpc.models.darcy.problem import WholeField
from mlmc_hpc.models.darcy.startup import start_up
from mlmc_hpc.models.origin import Origin, OwnModel
from mlmc_hpc.solvers import UNKNOWNS_PER_RANK
from mlmc_hpc.solvers.lanes import LANES

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

EngineName = Literal["auto", "embedded", "petsc", "firedrake"]

_BATCH_UNKNOWNS = 2**18  # enough that Python's share of a batch is small
_BATCH_BYTES = 2**26  # for its fields, whose grids may be far larger than the mesh
# Per point of a whole field, on rank 0: its sums, their copies in transit, and a norm's matrix.
FIELD_BYTES = 1500


class Engine(Protocol):
    """Solves a problem on one mesh."""

    @property
    def points(self) -> np.ndarray:
        """Where this rank needs the fields."""

    @property
    def field_points(self) -> np.ndarray:
        """The numbers of the points at which this rank reports whole fields."""

    def __call__(self, fields: Any, /) -> Outputs:
        """The quantities, for a batch of values of the level's sampler."""

    def differentiate(self, fields: Any, name: str) -> tuple[Outputs, Callable[..., Any]] | None:
        """The quantities, and the adjoint of one: this rank's share of gradients in `fields`."""

    def close(self) -> None: ...


@dataclass(kw_only=True)
class Darcy(OwnModel):
    """Darcy flow. The engine "auto" is PETSc where ranks share a sample.

    "petsc" and "firedrake" are one engine: Firedrake assembles a box for PETSc, and we a site.
    """

    engine: EngineName = "auto"
    petsc_options: Mapping[str, Any] = field(default_factory=dict)
    resolved_level: int = 0
    refinement: int = 2
    notes: Sequence[str] = ()  # warnings, which a run gives at its start

    def __post_init__(self) -> None:
        self.parallel = self.uses_petsc(1) or (self.engine == "auto" and firedrake.is_installed())
        if names := [n for n, q in self.quantities.items() if isinstance(q, WholeField)]:
            self.meshes = dict.fromkeys(names, self.space())

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    @abstractmethod
    def quantities(self) -> Mapping[str, object]: ...

    @abstractmethod
    def space(self) -> MeshOfLevel:
        """The mesh of each level on which whole fields are given."""

    @abstractmethod
    def unknowns(self, level: int) -> int: ...

    @abstractmethod
    def field_memory(self, level: int, ranks: int, batch: int) -> float:
        """Bytes per rank, for the random fields."""

    @abstractmethod
    def solves_directly(self, level: int) -> bool:
        """Whether the embedded engine factorises this level's matrix, rather than iterate."""

    @abstractmethod
    def solver(self, level: int, ranks: int, petsc_solver: str) -> str:
        """The name of a level's solver, for the result."""

    def features(self) -> Overlay:
        """What the maps of its whole fields show of the site."""
        return Overlay()

    def _own_origin(self) -> Origin:
        return Origin(
            outputs=tuple(self.quantities),
            sharing_hint="for Darcy flow that takes Firedrake",
            start_up=functools.partial(start_up, self),
        )

    def preferred_ranks(self, level: int) -> int:
        """One rank of the embedded engine outruns several of PETSc, so it keeps what fits."""
        wanted = self.unknowns(level) // UNKNOWNS_PER_RANK
        return max(wanted, 1) if self.uses_petsc(1) else 1

    def uses_petsc(self, ranks: int) -> bool:
        return self.engine in ("petsc", "firedrake") or ranks > 1

    def batch(self, level: int, ranks: int) -> int:
        if self.uses_petsc(ranks):
            return 1
        batch = _BATCH_UNKNOWNS // self.unknowns(level)
        lanes = LANES if self.solves_directly(max(level - 1, 0)) else 1
        per_sample = self.field_memory(level, ranks, 2) - self.field_memory(level, ranks, 1)
        batch = min(max(batch, lanes), max(int(_BATCH_BYTES // max(per_sample, 1)), 1))
        return batch // lanes * lanes or batch


class DarcyLevel(Level):
    def __init__(
        self,
        sampler: Sampler,
        engines: Sequence[Engine],
        batch: int,
        facts: Facts,
        whole_fields: Iterable[str],
        comm: Intracomm | None,
        named: Callable[[np.ndarray], Outputs] = lambda xi: {},
    ) -> None:
        """`named` gives the values of the uncertain numbers, from the leading inputs."""
        self._sampler, self._engines, self.batch, self._named = sampler, engines, batch, named
        self._group = comm if comm and comm.size > 1 else None
        self.inputs, self.local_inputs = sampler.inputs, sampler.local_inputs
        self.facts = {name: dict(each) for name, each in facts.items() if each}
        self.local_points = {name: [e.field_points for e in engines] for name in whole_fields}

    def important_inputs(self, count: int) -> np.ndarray:
        return self._sampler.important_inputs(count)

    def input_counts(self) -> Mapping[str, int]:
        return self._sampler.input_counts or {"field": self.inputs}

    def named_inputs(
        self, xi: np.ndarray, paired: bool, largest: float = math.inf
    ) -> list[Outputs]:
        return [self._named(xi)] * (1 + paired)

    def evaluate(self, xi: np.ndarray) -> Outputs:
        return self._engines[0](next(self._sampler.sample(xi)))

    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        fine, coarse = self._engines
        fields = self._sampler.sample(xi)
        return fine(next(fields)), coarse(next(fields))

    def differentiate(self, xi: np.ndarray, name: str) -> tuple[Outputs, PullBack] | None:
        fields, to_inputs = self._sampler.differentiate(xi)
        if not (found := self._engines[0].differentiate(fields, name)):
            return None
        outputs, to_fields = found

        def pull_back(weights: np.ndarray) -> np.ndarray:
            # Compiled loops would read past their arrays for a batch of another size.
            weights = np.broadcast_to(weights, (len(xi), *weights.shape[1:]))
            share = to_inputs(to_fields(weights))
            return self._group.allreduce(share) if self._group else share

        return outputs, pull_back

    def coarsening(self) -> Any:
        return self._sampler.coarsening() if self._engines[1:] else None

    def close(self) -> None:
        self._sampler.close()
        for engine in self._engines:
            engine.close()

"""The model interface: on each level, a function from standard normals to named outputs."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    from mpi4py.MPI import Intracomm

Outputs = Mapping[str, "np.ndarray"]
"""One array per quantity, whose first axis is the batch."""

MeshOfLevel = Callable[[int], tuple["np.ndarray", "np.ndarray"]]
"""Gives a level's points, of shape (n, d), and its simplices, as rows of d + 1 point numbers."""

PullBack = Callable[["np.ndarray"], "np.ndarray"]
"""Maps weights w (batch, k, values) on an output F to the gradients of w · F (batch, k, inputs)."""

Facts = Mapping[str, Mapping[str, str | float]]
"""By field. One called "warning" becomes a warning of the run, if its level is the finest."""

FIRST_LEVELS = 3  # that every adaptive run builds, if the model has so many
COUPLING = "chain_coupling"  # a fact that says that a level's `coarsening` is only approximate
UNNAMED = "xi"  # stands for inputs that have no name
UNCOUNTED = sys.maxsize  # stands for a number of inputs that is not known


class Stretch(NamedTuple):
    """The normals [start, stop) of a named input. Without a stop, all from `start` on."""

    name: str
    start: int = 0
    stop: int | None = None

    def __str__(self) -> str:
        if self.stop == self.start + 1:
            return f"{self.name}[{self.start}]"
        is_whole = not self.start and self.stop is None
        return self.name if is_whole else f"{self.name}[{self.start}:{self.stop or ''}]"


InputGroup = tuple[Stretch, ...]


class Readiness(NamedTuple):
    """What a built-in model reports of itself before a run."""

    solvers: tuple[str, ...] = ()  # by level
    notes: tuple[str, ...] = ()


class Censoring(NamedTuple):
    """Of an output that has a value of its own under the first of its `fates`, and else `limit`."""

    fates: tuple[str, ...]
    limit: float | None  # None if any other fate makes a sample fail
    limit_name: str  # as the user gave it


class CensoredOutputs(dict[str, "np.ndarray"]):
    """Outputs, and for each censored one the numbers of its fates, in an array of its shape."""

    def __init__(self, outputs: Outputs, fates: Outputs) -> None:
        super().__init__(outputs)
        self.fates = fates


class Level(ABC):
    """One level of a model: built once by a group of ranks, then evaluated many times.

    All ranks of the group make the same calls for the same samples, and return the same outputs.
    """

    inputs: int
    """The number of standard normals in one sample."""

    batch: int = 1
    """The most samples to pass in one call."""

    local_inputs: Sequence[range] | None = None
    """If set, `xi` holds only these stretches of each sample's inputs, joined: this rank's part."""

    facts: Facts = MappingProxyType({})
    """What the result should say of this level's random fields."""

    local_points: Mapping[str, Sequence[np.ndarray]] = MappingProxyType({})
    """For outputs on a mesh that each rank returns its own part of: the numbers of its points, on
    this level and on the one below."""

    @abstractmethod
    def evaluate(self, xi: np.ndarray) -> Outputs:
        """The outputs on this level, for `xi` of shape (batch, inputs)."""

    @abstractmethod
    def evaluate_pair(self, xi: np.ndarray) -> tuple[Outputs, Outputs]:
        """The outputs on this level, and those of each sample's partner on the level below.

        The partner must have exactly the mean of `evaluate` on that level, and for statistics and
        posteriors its whole law. Never called on level 0.
        """

    def important_inputs(self, count: int) -> Sequence[int] | np.ndarray:
        """The `count` inputs that matter most, in that order, for quasi-Monte Carlo."""
        return range(count)

    def named_inputs(
        self, xi: np.ndarray, paired: bool, largest: float = math.inf
    ) -> list[Outputs]:
        """The values that `xi` stands for: on this level and, if `paired`, for the partners.

        They are kept with a run's samples. Those of over `largest` numbers may be left out.
        """
        return [{} for _ in range(1 + paired)]

    def input_counts(self) -> Mapping[str, int]:
        """The normals that each named input takes, in their order in a whole sample."""
        return {UNNAMED: self.inputs}

    def differentiate(self, xi: np.ndarray, name: str) -> tuple[Outputs, PullBack] | None:
        """What `evaluate` gives, and the adjoint of one flattened output; None if there is none.

        The adjoint is used before any other call on this level. It gives every rank the gradients
        in all inputs, whatever `local_inputs` is.
        """
        return None

    def coarsening(self) -> Any:
        """The SciPy sparse matrix, with orthonormal rows, from a sample's inputs to its partner's.

        None stands for the leading inputs. Multilevel chains are right with any such matrix, and
        fast with the true one.
        """
        return None

    def close(self) -> None:  # noqa: B027 (optional)
        """Free what the level holds. All ranks of the group call this together."""


class Model(ABC):
    """A hierarchy of levels, each finer than the one before."""

    refinement: float = 2
    """The factor by which each level divides the mesh width."""

    levels: int | None = None
    """The number of levels, if the last one is the truth; None if refinement never ends."""

    resolved_level: int = 0
    """The first level that resolves the problem. Coarser ones may only seem free of bias."""

    parallel: bool = False
    """Whether several ranks can share one sample."""

    meshes: Mapping[str, MeshOfLevel] = MappingProxyType({})
    """The outputs that are whole fields: values at the points of each level's own mesh."""

    censoring: Mapping[str, Censoring] = MappingProxyType({})
    """By output. If there is any, the levels return `CensoredOutputs`."""

    @abstractmethod
    def build(self, level: int, comm: Intracomm | None) -> Level:
        """Set up a level on a group's communicator, which is None in a run without MPI."""

    def work(self, level: int) -> float | None:
        """The cost of one evaluation on a level, in any unit; None to have it timed instead."""
        return None

    def memory(self, level: int, ranks: int) -> float:
        """The bytes that each of a group's `ranks` needs to hold a level, or 0 if unknown."""
        return 0

    def preferred_ranks(self, level: int) -> int:
        """The group size that suits a level's size, for `ranks_per_sample = "auto"`."""
        return 1

    def input_counts(self, level: int) -> Mapping[str, int | None]:
        """The uncertain inputs that a sensitivity may name, without building the level.

        Each has its number of normals, or None if those have a meaning only as a whole.
        """
        return {UNNAMED: UNCOUNTED}

    def input_tie(self, level: int, group: InputGroup) -> str:
        """Why a group cannot be drawn anew without the other inputs, up to this level; or ""."""
        return ""


def places_of(group: InputGroup, counts: Mapping[str, int]) -> list[range]:
    """Where a group lies among consecutive inputs with these counts, in order and disjoint."""
    places, first = list[range](), 0
    for name, count in counts.items():
        whole, first = range(first, first + count), first + count
        parts = (whole[each.start : each.stop] for each in group if each.name == name)
        for part in sorted(parts, key=lambda each: each.start):
            if rest := range(max(part.start, places[-1].stop if places else 0), part.stop):
                places.append(rest)
    return places


def pair(level: int) -> range:
    """A level, and its partner if it has one."""
    return range(level, max(level - 2, -1), -1)

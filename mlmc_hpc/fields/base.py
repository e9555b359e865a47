"""What all fields have in common, and fields made from others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Points = Sequence[np.ndarray]
"""A rank's points on a level and, unless that is level 0, on the level below: each (n, d)."""

Function = Callable[[np.ndarray], np.ndarray]


class Sampler(ABC):
    """A field on one level. `inputs` and `local_inputs` are those of `Level`."""

    inputs: int
    local_inputs: Sequence[range] | None = None
    facts: Mapping[str, str | float] = MappingProxyType({})

    @abstractmethod
    def sample(self, xi: np.ndarray) -> Iterator[Any]:
        """The values, of shape (batch, points); then the coarse partner's. Collective."""

    def important_inputs(self, count: int) -> np.ndarray:
        return np.arange(count)

    def close(self) -> None:  # noqa: B027 (optional)
        """Collective."""


class Load(NamedTuple):
    """What a level asks of a field."""

    level: int
    points: float  # of all ranks
    ranks: int = 1
    batch: int = 1


class Field(ABC):
    @abstractmethod
    def build(self, level: int, points: Points, comm: Intracomm | None) -> Sampler: ...

    def memory(self, load: Load) -> float:
        """Bytes per rank."""
        return 0

    def work(self, load: Load) -> float:
        """What grows faster than a solve does, in units where that takes N log₂ N."""
        return 0


class Normals(Sampler):
    """Independent standard normals, the same on every level."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs

    def sample(self, xi: np.ndarray) -> Iterator[np.ndarray]:
        return iter([xi, xi])


class Modal(Sampler):
    """Σ law(ξⱼ) ψⱼ, for modes of shape (terms, points). The partner takes the leading inputs."""

    def __init__(self, modes: Sequence[np.ndarray], law: Function = np.asarray) -> None:
        self._modes, self._law, self.inputs = modes, law, len(modes[0])

    def sample(self, xi: np.ndarray) -> Iterator[np.ndarray]:
        weights = self._law(xi)
        return (weights[:, : len(modes)] @ modes for modes in self._modes)


class Combined(Sampler):
    """A function of independent samplers' values: `steps` has one for each of the two levels."""

    def __init__(self, parts: Sequence[Sampler], steps: Sequence[Callable[..., Any]]) -> None:
        self._parts, self._steps = parts, steps
        self.facts = {key: value for part in parts for key, value in part.facts.items()}
        self.inputs, self._columns, stretches = 0, [], list[range]()
        for part in parts:
            own = part.local_inputs or [range(part.inputs)]
            first = sum(map(len, stretches))
            self._columns.append(slice(first, first + sum(map(len, own))))
            stretches += [range(self.inputs + each.start, self.inputs + each.stop) for each in own]
            self.inputs += part.inputs
        if any(part.local_inputs for part in parts):
            self.local_inputs = stretches

    def sample(self, xi: np.ndarray) -> Iterator[Any]:
        shares = zip(self._parts, self._columns, strict=True)
        streams = [part.sample(xi[:, columns]) for part, columns in shares]
        for step in self._steps:
            yield step(*(next(stream) for stream in streams))

    def important_inputs(self, count: int) -> np.ndarray:
        """The parts take turns."""
        firsts = np.cumsum([0, *(part.inputs for part in self._parts)])
        orders = [part.important_inputs(min(count, part.inputs)) for part in self._parts]
        turns = np.concatenate([np.arange(len(order)) for order in orders])
        inputs = np.concatenate(
            [first + order for first, order in zip(firsts, orders, strict=False)]
        )
        return inputs[np.argsort(turns, kind="stable")[:count]]

    def close(self) -> None:
        for part in self._parts:
            part.close()


class Zero(Field):
    def build(self, level: int, points: Points, comm: Intracomm | None) -> Sampler:
        return Modal([np.zeros((0, len(each))) for each in points])


@dataclass(frozen=True)
class Derived(Field):
    """transform(mean(x) + inner(x)). `facts` add to the inner field's."""

    inner: Field
    mean: Function
    transform: Function = np.asarray
    facts: Mapping[str, str | float] = field(default_factory=dict)

    def build(self, level: int, points: Points, comm: Intracomm | None) -> Sampler:
        steps = [self._step(self.mean(each)) for each in points]
        sampler = Combined([self.inner.build(level, points, comm)], steps)
        sampler.facts = {**sampler.facts, **self.facts}
        return sampler

    def memory(self, load: Load) -> float:
        return self.inner.memory(load)

    def work(self, load: Load) -> float:
        return self.inner.work(load)

    def _step(self, mean: np.ndarray) -> Function:
        return (lambda values: self.transform(values + mean)) if mean.any() else self.transform

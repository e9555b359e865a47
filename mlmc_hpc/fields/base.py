"""What all fields have in common, and fields made from others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from mlmc_hpc.fields.transforms import IDENTITY, Function, Transform

if TYPE_CHECKING:
    import scipy.sparse
    from mpi4py.MPI import Intracomm

Points = Sequence[np.ndarray]
"""A rank's points on a level and, unless that is level 0, on the level below: each (n, d)."""

Adjoint = Callable[[Any], np.ndarray]
"""From gradients in a rank's values (batch, k, points) to its share of those in all inputs.

The shares of a group's ranks add up to the gradients, of shape (batch, k, inputs).
"""


class Sampler(ABC):
    """A field on one level. `inputs` and `local_inputs` are those of `Level`."""

    inputs: int
    local_inputs: Sequence[range] | None = None
    facts: Mapping[str, str | float] = MappingProxyType({})
    input_counts: Mapping[str, int] = MappingProxyType({})  # as `Level`'s, if its parts have names

    @abstractmethod
    def sample(self, xi: np.ndarray) -> Iterator[Any]:
        """The values, of shape (batch, points); then the coarse partner's. Collective."""

    @abstractmethod
    def differentiate(self, xi: np.ndarray) -> tuple[Any, Adjoint]:
        """The values without their partner's, and their adjoint. Both are collective."""

    @abstractmethod
    def coarsening(self) -> scipy.sparse.csr_array:
        """The sparse matrix from a sample's inputs to its partner's; None for the leading ones."""

    def important_inputs(self, count: int) -> np.ndarray:
        return np.arange(count)

    def close(self) -> None:  # noqa: B027 (optional)
        """Frees what the sampler holds. Collective."""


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

    def mode_count(self, level: int) -> int | None:
        """Its inputs, if each is the weight of one mode on all levels; otherwise None."""
        return None


class Normals(Sampler):
    """Independent standard normals, the same on every level."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs

    def sample(self, xi: np.ndarray) -> Iterator[np.ndarray]:
        return iter([xi, xi])

    def differentiate(self, xi: np.ndarray) -> tuple[np.ndarray, Adjoint]:
        return xi, np.asarray

    def coarsening(self) -> scipy.sparse.csr_array:
        return _leading(self.inputs, self.inputs)


class Modal(Sampler):
    """Σ law(ξⱼ) ψⱼ, for modes of shape (terms, points). The partner takes the leading inputs."""

    def __init__(self, modes: Sequence[np.ndarray], law: Transform = IDENTITY) -> None:
        self._modes, self._law, self.inputs = modes, law, len(modes[0])

    def sample(self, xi: np.ndarray) -> Iterator[np.ndarray]:
        weights = self._law(xi)
        return (weights[:, : len(modes)] @ modes for modes in self._modes)

    def differentiate(self, xi: np.ndarray) -> tuple[np.ndarray, Adjoint]:
        transpose = by_rows(lambda rows: rows @ self._modes[0].T)
        return next(self.sample(xi)), lambda each: self._law.pull_back(xi, transpose(each))

    def coarsening(self) -> scipy.sparse.csr_array:
        return _leading(len(self._modes[1]), self.inputs)


class Step(Protocol):
    """A function of several samplers' values."""

    @property
    def __call__(self) -> Callable[..., Any]: ...

    def pull_back(self, values: Sequence[Any], gradients: Any, /) -> Sequence[np.ndarray]:
        """From gradients in its result to those in each of the `values`."""


class Combined(Sampler):
    """A function of independent samplers' values: `steps` has one for each of the two levels."""

    def __init__(
        self,
        parts: Sequence[Sampler],
        steps: Sequence[Step],
        input_counts: Mapping[str, int] | None = None,
    ) -> None:
        self._parts, self._steps, self.input_counts = parts, steps, input_counts or {}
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

    def differentiate(self, xi: np.ndarray) -> tuple[Any, Adjoint]:
        shares = zip(self._parts, self._columns, strict=True)
        values, adjoints = zip(*(part.differentiate(xi[:, at]) for part, at in shares), strict=True)

        def adjoint(gradients: Any) -> np.ndarray:
            by_part = zip(adjoints, self._steps[0].pull_back(values, gradients), strict=True)
            return np.concatenate([each(own) for each, own in by_part], axis=2)

        return self._steps[0](*values), adjoint

    def coarsening(self) -> scipy.sparse.csr_array:
        import scipy.sparse

        blocks = [part.coarsening() for part in self._parts]
        return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))

    def important_inputs(self, count: int) -> np.ndarray:
        """The leading inputs of the parts, in turns."""
        firsts = np.cumsum([0, *(part.inputs for part in self._parts)])
        orders = [part.important_inputs(min(count, part.inputs)) for part in self._parts]
        return in_turns([first + each for first, each in zip(firsts, orders, strict=False)])[:count]

    def close(self) -> None:
        for part in self._parts:
            part.close()


class Zero(Field):
    def build(self, level: int, points: Points, comm: Intracomm | None) -> Sampler:
        return Modal([np.zeros((0, len(each))) for each in points])

    def mode_count(self, level: int) -> int:
        return 0


@dataclass(frozen=True)
class Derived(Field):
    """transform(mean(x) + inner(x)). `facts` add to the inner field's.

    If the inner field has a part of the mean already, `shift` is the rest, and is added instead.
    """

    inner: Field
    mean: Function
    transform: Transform = IDENTITY
    facts: Mapping[str, str | float] = field(default_factory=dict)
    shift: Function | None = None

    def build(self, level: int, points: Points, comm: Intracomm | None) -> Sampler:
        steps = [_Shifted((self.shift or self.mean)(each), self.transform) for each in points]
        sampler = Combined([self.inner.build(level, points, comm)], steps)
        said = [str(each["warning"]) for each in (self.facts, sampler.facts) if "warning" in each]
        sampler.facts = {**sampler.facts, **self.facts}
        if said:
            sampler.facts["warning"] = " Also, ".join(said)
        return sampler

    def memory(self, load: Load) -> float:
        return self.inner.memory(load)

    def work(self, load: Load) -> float:
        return self.inner.work(load)

    def mode_count(self, level: int) -> int | None:
        return self.inner.mode_count(level)


class _Shifted:
    def __init__(self, mean: np.ndarray, transform: Transform) -> None:
        self._shift: Function = (lambda values: values + mean) if mean.any() else np.asarray
        self._transform = transform

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._transform(self._shift(values))

    def pull_back(self, values: Sequence[np.ndarray], gradients: np.ndarray) -> list[np.ndarray]:
        return [self._transform.pull_back(self._shift(values[0]), gradients)]


def in_turns(orders: Sequence[np.ndarray]) -> np.ndarray:
    """The first entry of each array, then the second of each, and so on."""
    turns = np.concatenate([np.arange(len(order)) for order in orders])
    return np.concatenate(orders)[np.argsort(turns, kind="stable")]


def by_rows(transpose: Function) -> Adjoint:
    """The adjoint of a linear map, from a function that treats all (batch · k) rows alike."""

    def adjoint(gradients: np.ndarray) -> np.ndarray:
        batch, k, points = gradients.shape
        rows = transpose(gradients.reshape(batch * k, points))
        return rows.reshape(batch, k, rows.shape[1])

    return adjoint


def _leading(count: int, inputs: int) -> scipy.sparse.csr_array:
    import scipy.sparse

    places = np.arange(count)
    return scipy.sparse.csr_array((np.ones(count), (places, places)), (count, inputs))

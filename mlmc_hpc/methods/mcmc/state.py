"""Where a block of chains stands on one level, and how it moves. Arrays start with the chain."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlmc_hpc.methods.mcmc.subspace import Subspace

LANES = 8
MOST_IN_LANES = 2**20  # numbers, which every checkpoint has to write


@dataclass(slots=True)  # a frozen one takes four times as long to make
class State:
    """Inputs and what the model makes of them. After a failed solve the misfit is infinite."""

    x: np.ndarray
    values: np.ndarray  # the components of the outputs
    fields: dict[str, np.ndarray]
    misfit: np.ndarray
    gradient: np.ndarray | None = None  # of the misfit
    coarse: State | None = None  # the state of the level below that proposed this one

    @property
    def size(self) -> int:
        """The numbers in it, with those of the coarser levels."""
        arrays = self.x, self.values, *self.fields.values()
        return sum(each.size for each in arrays) + (self.coarse.size if self.coarse else 0)

    def where(self, taken: np.ndarray, other: State) -> State:
        """As `combine` would do it, but every step of a chain comes through here."""
        column, fields, gradient, coarse = taken[:, None], self.fields, self.gradient, self.coarse
        if fields:
            fields = {name: np.where(column, other.fields[name], fields[name]) for name in fields}
        if gradient is not None and other.gradient is not None:
            gradient = np.where(column, other.gradient, gradient)
        return State(
            np.where(column, other.x, self.x),
            np.where(column, other.values, self.values),
            fields,
            np.where(taken, other.misfit, self.misfit),
            gradient,
            coarse.where(taken, other.coarse) if coarse and other.coarse else None,
        )


def combine(function: Callable[..., Any], *states: State) -> State:
    """The state that has, for each array, the function of those of the given ones."""
    first = states[0]
    return State(
        function(*[each.x for each in states]),
        function(*[each.values for each in states]),
        {name: function(*[each.fields[name] for each in states]) for name in first.fields},
        function(*[each.misfit for each in states]),
        None if first.gradient is None else function(*[each.gradient for each in states]),
        first.coarse and combine(function, *[each.coarse for each in states if each.coarse]),
    )


def joined(states: Sequence[State]) -> State:
    """The chains of all of them, in order."""
    return combine(lambda *arrays: np.concatenate(arrays), *states)


@dataclass(frozen=True)
class LevelChain:
    """The chains of a term on one of its levels. They propose to those on the level above."""

    level: int
    step_size: np.ndarray
    state: State | None = None
    steps: int = 1  # so far, which addresses the noise; the first state takes one
    subsampling: int = 1  # steps of the level below for each of this one
    subspace: Subspace | None = None  # of the inputs that it adds, for DILI
    # The mean and covariance of the observed output less that of the level below.
    error: list[np.ndarray] = field(default_factory=list)
    # Below a term's finest level, the steps of a restarted subchain. With 0 its subchains run on.
    subchain: int = 0
    # On a term's finest level, the coarse chains that take turns to propose, by [chain, lane].
    lanes: State | None = None

    @property
    def turns(self) -> int:
        """Its steps from one proposal of a coarse chain to that chain's next."""
        return self.lanes.x.shape[1] if self.lanes else 1

    @property
    def shortening(self) -> float:
        """Of its subchains, below a term's finest level."""
        return self.subsampling / self.subchain if self.subchain else 1

    def block(self, chains: slice | np.ndarray) -> LevelChain:
        state, lanes = (
            each and combine(lambda array: array[chains], each) for each in (self.state, self.lanes)
        )
        return replace(self, step_size=self.step_size[chains], state=state, lanes=lanes)

    @staticmethod
    def join(blocks: Sequence[LevelChain]) -> LevelChain:
        return replace(
            blocks[0],
            step_size=np.concatenate([each.step_size for each in blocks]),
            state=joined([each.state for each in blocks if each.state]),
            lanes=blocks[0].lanes and joined([each.lanes for each in blocks if each.lanes]),
        )


def first_lanes(state: State) -> State | None:
    """Copies of each chain's state, which burn-in will part. None if they would be too large."""
    if LANES * state.size > MOST_IN_LANES:
        return None
    return combine(lambda array: np.repeat(array[:, None], LANES, axis=1), state)


def subchain_lengths(levels: Sequence[LevelChain]) -> list[int]:
    """For the levels of a term: the steps of the level below for each of their own."""
    return [*(each.subchain or each.subsampling for each in levels[:-1]), levels[-1].subsampling]


def free_subsampling(levels: Sequence[LevelChain]) -> int:
    """About what would do for the last level, if the one below did not have short subchains."""
    shortening = levels[-2].shortening
    return math.ceil(levels[-1].subsampling / (shortening if levels[3:] else math.sqrt(shortening)))

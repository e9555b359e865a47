"""A block of Metropolis–Hastings chains on one level, which may take proposals from a level below.

With the chain below running freely, this is multilevel MCMC (Dodwell, Ketelsen, Scheichl and
Teckentrup). With it restarted from the present state, it is delayed acceptance (Christen and Fox),
and with a state chosen at random, its multilevel form (Lykkegaard, Dodwell, Fox, Mingas, Scheichl).
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.mcmc.proposals.base import Proposal, Tuning
from mlmc_hpc.methods.mcmc.state import LevelChain, State
from mlmc_hpc.methods.mcmc.step_noise import StepNoise
from mlmc_hpc.methods.mcmc.target import Target

_GAIN_DELAY, _GAIN_DECAY = 8, 0.6


class Subchain(Enum):
    """Where the chain below starts for each proposal, and which of its states it proposes."""

    CONTINUED = auto()  # where it stopped, and its last state: exact only for long subchains
    RESTARTED = auto()  # at this chain's state, and its last state
    RANDOMISED = auto()  # at this chain's state, and one at random


class Move(NamedTuple):
    """`estimate` has the mean of the state's values, and less variance."""

    previous: State
    proposed: State
    probability: np.ndarray
    estimate: np.ndarray
    origin: State | None = None  # where the subchain started, if it ran on


class Chain:
    """`tuned` counts the steps over which the step size has been adapted."""

    def __init__(
        self,
        level_chain: LevelChain,
        target: Target,
        proposal: Proposal,
        noise: StepNoise,
        below: Chain | None = None,
        subchain: Subchain = Subchain.CONTINUED,
        length: int = 1,
    ) -> None:
        assert level_chain.state
        self.state = level_chain.state
        self.steps = level_chain.steps
        self.step_size = level_chain.step_size
        self.target, self.below, self._length = target, below, length
        self._proposal, self._noise, self._subchain = proposal, noise, subchain
        self.tuning: Tuning | None = None
        self.tuned = self.accepted = self.failed = 0
        self.watch: Callable[[State], None] | None = None  # sees each proposal
        self.take_turn: Callable[[], State] | None = None  # of lanes, which move the chains below
        self._origin: State | None = None

    def step(self) -> Move:
        current = self.state
        proposed, ratio, control = self._advance()
        probability = _probability(ratio)
        if not self.below:
            return Move(current, proposed, probability, self.state.values)
        # The mean over the toss: a rare rejection then adds to the variance only in second order.
        expected = current.values + probability[:, None] * (proposed.values - current.values)
        return Move(current, proposed, probability, expected + control, self._origin)

    def run(self, steps: int) -> State:
        """Steps of which only the last state is wanted."""
        for _ in range(steps):
            self._advance()
        return self.state

    def run_lanes(self, start: State, steps: int) -> list[State]:
        """So many steps for each of several blocks of states, with the noise that they would have
        one after another. Gives their last states on this level and those below, from the base up.
        """
        lanes = len(start.x) // len(self.step_size)
        wide = self._side_by_side(lanes, steps)
        wide.state = start
        wide.run(steps)
        return self._catch_up(wide, lanes)

    def _side_by_side(self, lanes: int, steps: int) -> Chain:
        wide = copy.copy(self)
        wide.step_size = np.tile(self.step_size, lanes)
        wide._noise = replace(self._noise, lanes=lanes, gap=steps)
        wide.below = self.below and self.below._side_by_side(lanes, steps * self._length)
        return wide

    def _catch_up(self, wide: Chain, lanes: int) -> list[State]:
        self.steps += lanes * (wide.steps - self.steps)
        self.accepted, self.failed = wide.accepted, wide.failed
        below = self.below._catch_up(wide.below, lanes) if self.below and wide.below else []
        return [*below, wide.state]

    def _advance(self) -> tuple[State, np.ndarray, np.ndarray | int]:
        """One step: its proposal, the logarithm of its ratio, and its control variate."""
        noise, thresholds = self._noise(self.steps)
        current, step = self.state, self.step_size[:, None]
        coarse, control = self._from_below(thresholds[1]) if self.below else (None, 0)
        proposed = self.target(self._proposal.propose(current, noise, step, coarse), coarse)
        ratio = self._log_ratio(current, proposed, step)
        if not math.isfinite(ratio.dot(ratio)):  # the quickest test of all entries
            ratio = _with_failures(ratio, current)
            self.failed += int(np.count_nonzero(proposed.misfit == np.inf))
        taken = ratio > -thresholds[0]

        self.state = current.where(taken, proposed)
        self.steps += 1
        self.accepted += int(np.count_nonzero(taken))
        if self.tuning:
            self._tune(_probability(ratio), self.tuning)
        if self.watch:
            self.watch(proposed)
        return proposed, ratio, control

    def _from_below(self, exponential: np.ndarray) -> tuple[State, np.ndarray | int]:
        """A coarse proposal, and a control variate of mean zero for its values."""
        below, length = self.below, self._length
        assert below
        assert self.state.coarse
        if self.take_turn:
            self._origin = self.take_turn()
            return below.state, 0
        if self._subchain == Subchain.CONTINUED:
            self._origin = below.state
        else:
            below.state = self.state.coarse
        if self._subchain != Subchain.RANDOMISED:
            return below.run(length), 0
        # A state chosen at random has the law of the average over the choices. These are the
        # subchain's second half, since whatever it does after the chosen state is lost.
        choices = (length + 1) // 2
        picks = np.minimum(np.exp(-exponential) * choices, choices - 1).astype(int)
        picked = below.state
        origin, total, due = picked.values, np.zeros(picked.values.shape), set(picks.tolist())
        below.run(length - choices)
        for number in range(choices):
            total += below.step().estimate - origin
            if number in due:
                picked = picked.where(picks == number, below.state)
        return picked, total / choices - (picked.values - origin)

    def _log_ratio(self, current: State, proposed: State, step: np.ndarray) -> np.ndarray:
        ratio = current.misfit - proposed.misfit
        ratio += self._proposal.correction(current, proposed, step)
        if current.coarse and proposed.coarse:
            ratio += proposed.coarse.misfit - current.coarse.misfit
        return ratio

    def _tune(self, probability: np.ndarray, tuning: Tuning) -> None:
        """By Robbins and Monro's iteration, each chain on its own."""
        gain = (self.tuned + _GAIN_DELAY) ** -_GAIN_DECAY
        step_size = self.step_size * np.exp(gain * (probability - tuning.acceptance))
        self.step_size = np.minimum(np.maximum(step_size, tuning.least), tuning.most)
        self.tuned += 1


def _probability(log_ratio: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(log_ratio, 0))


def _with_failures(log_ratio: np.ndarray, current: State) -> np.ndarray:
    """A proposal that fails is rejected, but a chain that starts at a failure takes any move."""
    lost = np.isinf(current.misfit + (current.coarse.misfit if current.coarse else 0))
    return np.where(lost, 0, np.where(np.isfinite(log_ratio), log_ratio, -np.inf))

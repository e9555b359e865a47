"""From the steps of a task to its result, a few at a time."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlmc_hpc.methods.mcmc.chain import Chain, Move
from mlmc_hpc.methods.mcmc.state import State
from mlmc_hpc.methods.mcmc.subsampling import lag_sums, log_weights
from mlmc_hpc.methods.mcmc.tasks import ChainResult, ChainTask, Phase
from mlmc_hpc.methods.mcmc.trace import (
    ESTIMATE,
    JUMP,
    MISFIT,
    OUTPUTS,
    PROBE,
    SHIFT,
    TOP,
    WEIGHT_OF_PROPOSAL,
    WEIGHT_OF_STATE,
    Stretch,
)
from mlmc_hpc.noise import normals
from mlmc_hpc.statistics.accumulator import COARSE, FINE
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.replicates import Sums
from mlmc_hpc.statistics.requests import Requests

_NUMBERS_HELD = 2**18


class _Step(NamedTuple):
    move: Move
    states: list[State]  # after it, from the finest level down


class Recorder:
    def __init__(
        self, task: ChainTask, chains: Sequence[Chain], requests: Requests, result: ChainResult
    ) -> None:
        self._task = task
        self._chains = chains[::-1]
        self._requests = requests
        self._result = result
        self._start, self._steps = task.start, list[_Step]()
        self._is_pair = task.term.is_pair and len(chains) > 1
        top = chains[-1].state
        size = top.x.size + top.values.size + sum(each.size for each in top.fields.values())
        self._most = _NUMBERS_HELD // size

    def step(self) -> None:
        move = self._chains[0].step()
        self._steps.append(_Step(move, [chain.state for chain in self._chains]))
        if len(self._steps) >= self._most:
            self.flush()

    def flush(self) -> None:
        if not self._steps:
            return
        task, result, series = self._task, self._result, self._series()
        self._keep(Stretch.of(series, task.centre, self._start, task.grain))
        if task.phase == Phase.SAMPLE:
            outputs = series[..., OUTPUTS]
            flat = outputs.reshape(-1, *outputs.shape[2:]).transpose(1, 2, 0)
            coarse = flat[TOP + 1] if self._is_pair else 0 * flat[TOP]
            result.moments += Moments.of(np.stack([flat[ESTIMATE], flat[TOP], coarse]))
            result.sums += self._sums()
            if self._is_pair:
                result.log_weights += lag_sums(self._origins(), [e.states[1] for e in self._steps])
        self._start += len(self._steps)
        self._steps = []

    def _keep(self, stretch: Stretch) -> None:
        """The first holds the totals of all, or memory would grow with the task's length."""
        stretches = self._result.stretches
        if stretches and stretch.totals is not None:
            totals, estimates = stretches[0].totals, stretches[0].estimates
            assert totals is not None
            assert estimates is not None
            totals += stretch.totals
            estimates += stretch.estimates
            stretch = stretch._replace(totals=None, estimates=None)
        stretches.append(stretch)

    def _origins(self) -> list[State]:
        return [each.move.origin for each in self._steps if each.move.origin]

    def _series(self) -> np.ndarray:
        """[step, chain, series, component]."""
        steps = self._steps
        series = np.zeros((len(steps), len(self._chains[0].step_size), *self._task.centre.shape))
        series[:, :, ESTIMATE, OUTPUTS] = [each.move.estimate for each in steps]
        for depth in range(len(self._chains)):
            series[:, :, TOP + depth] = _components([each.states[depth] for each in steps])
        if self._is_pair:
            proposed = [each.move.proposed for each in steps]
            shift = series[:, :, ESTIMATE, OUTPUTS] - [each.values for each in proposed]
            solved = np.isfinite([each.misfit for each in proposed])
            series[:, :, SHIFT, OUTPUTS] = shift * solved[..., None]
            held = log_weights([each.states[0] for each in steps])
            series[..., *WEIGHT_OF_STATE] = held
            series[..., *WEIGHT_OF_PROPOSAL] = np.where(solved, log_weights(proposed), held)
            coarse = series[:, :, TOP + 1]
            series[:, :, JUMP] = (coarse - _components(self._origins())) ** 2
            series[:, :, ESTIMATE, OUTPUTS] -= coarse[..., OUTPUTS]
        return series

    def _sums(self) -> Sums:
        """For statistics and whole fields. Each chain is one replicate."""
        if not (self._requests.statistics or self._requests.solutions):
            return Sums()
        moves = [each.move for each in self._steps]
        if len(self._chains) == 1:
            return self._row(FINE, [each.states[0] for each in self._steps])
        taken = np.concatenate([each.probability for each in moves])
        states = [*(each.previous for each in moves), *(each.proposed for each in moves)]
        sums = self._row(FINE, states, np.append(1 - taken, taken))
        if self._is_pair:
            sums.update(self._row(COARSE, [each.states[1] for each in self._steps]))
        return sums

    def _row(self, row: int, states: list[State], shares: np.ndarray | None = None) -> Sums:
        chains, sums = self._task.chains, Sums()
        ids = np.tile(np.arange(chains.start, chains.stop), len(states))
        values = np.concatenate([each.values for each in states]).T
        for name, place in self._chains[0].target.forward.layout.places.items():
            ours = values[place]
            if name in states[0].fields:
                ours = np.concatenate([each.fields[name] for each in states]).T
            channels = self._requests.channels(name, ours, ids, shares)
            sums.update({(channel, row): each for channel, each in channels})
        return sums


def _components(states: Sequence[State]) -> np.ndarray:
    """[state, chain, component]."""
    (chains, outputs), direction = states[0].values.shape, _direction(states[0].x.shape[1])
    found = np.empty((len(states), chains, outputs + 2))
    found[..., OUTPUTS] = [each.values for each in states]
    found[..., MISFIT] = [each.misfit for each in states]
    found[..., PROBE] = [each.x @ direction for each in states]
    return found


@functools.cache
def _direction(inputs: int) -> np.ndarray:
    """Every input has the same weight in it."""
    return np.sign(normals(0, 0, 0, inputs)) / inputs**0.5

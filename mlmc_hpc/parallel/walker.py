"""A rank's side of Markov chains: the levels that it holds, and the legs that it runs on them."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.mcmc.legs import Arrival, Log
from mlmc_hpc.mcmc.target import Evaluation, Weigh
from mlmc_hpc.mcmc.walk import walk
from mlmc_hpc.model import Model
from mlmc_hpc.parallel.forward import Forward, joined
from mlmc_hpc.parallel.sampler import Recipe
from mlmc_hpc.parallel.tasks import Journey
from mlmc_hpc.parallel.team import Team, Trouble
from mlmc_hpc.statistics.tally import Timing


class Walker:
    def __init__(
        self, model: Model, recipe: Recipe, teams: Mapping[int, Team], sizes: Sequence[int]
    ) -> None:
        self._model, self._recipe, self._teams, self._sizes = model, recipe, teams, sizes
        self._levels: dict[tuple[int, int], Forward] = {}  # by group size and level

    def run(self, journey: Journey, cancelled: Callable[[], bool]) -> Arrival:
        """Builds are not timed: a leg is short, but a group that joins stays for the next ones."""
        (term, start, _), legs = journey
        scheme, requests = self._recipe.scheme, self._recipe.requests
        assert scheme
        team = self._teams[size := self._sizes[abs(term)]]
        levels = [self._level(rung.level, size) for rung in legs[0].rungs]
        layout, began, logs = levels[0].layout, time.perf_counter(), list[Log]()
        for rung, each in zip(legs[0].rungs, levels, strict=True):
            layout.require_same(each.layout, rung.level)
            each.failure = ""
        forwards = [
            _Divided(each, team) if self._sizes[rung.level] == 1 < size else each
            for rung, each in zip(legs[0].rungs, levels, strict=True)
        ]
        # The coordinator makes the complaint.
        for leg in () if requests.complaint(layout) else legs:
            if not (log := walk(scheme, requests, leg, forwards, lambda: team.any(cancelled()))):
                break
            log.failure = next((each.failure for each in forwards if each.failure), "")
            logs.append(log)
        timing = Timing(len(logs), time.perf_counter() - began)
        facts = dict(levels[-1].built.facts)
        return Arrival(
            term,
            start,
            start + len(logs),
            timing=timing,
            layout=layout,
            facts=facts,
            logs=tuple(logs),
        )

    def close(self) -> None:
        # In one order on all ranks, since closing is collective over each level's group.
        for key in sorted(self._levels):
            self._levels.pop(key).built.close()

    def _level(self, level: int, size: int) -> Forward:
        """A level for one rank stays so inside a larger group, where it is far quicker alone."""
        team, key = self._teams[size], (1 if self._sizes[level] == 1 else size, level)
        assert self._recipe.scheme
        observed = self._recipe.scheme.likelihood.name

        def build() -> Forward:
            if key not in self._levels:
                self._levels[key] = Forward(self._model, level, self._teams[key[0]], observed)
            return self._levels[key]

        return build() if key[0] == size else _together(team, build)


class _Divided:
    """A level that each rank of a group holds alone, and solves for its share of the chains."""

    def __init__(self, forward: Forward, team: Team) -> None:
        self._forward, self._team, self.failure = forward, team, ""
        self.inputs, self.layout, self.observed = forward.inputs, forward.layout, forward.observed

    def coarsening(self, coarse_inputs: int) -> Any:
        return _together(self._team, lambda: self._forward.coarsening(coarse_inputs))

    def __call__(self, x: np.ndarray, weigh: Weigh | None = None) -> Evaluation:
        assert self._team.comm
        mine = np.array_split(x, self._team.comm.size)[self._team.comm.rank]
        found = _together(self._team, lambda: self._forward(mine, weigh) if len(mine) else None)
        parts, failures = zip(*self._team.everyone((found, self._forward.failure)), strict=True)
        self.failure = max(failures)
        return joined([each for each in parts if each])


def _together(team: Team, action: Callable[[], Any]) -> Any:
    """Collective. What goes wrong on one rank ends the task on all."""
    outcome = team.attempt(action, patient=True)
    if isinstance(outcome, Trouble):
        raise ModelError(outcome.details)
    return outcome

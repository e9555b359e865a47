"""Legs as samples for the scheduler: each term has one round of them under way at most."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from mlmc_hpc.mcmc.ensemble import Ensemble
from mlmc_hpc.mcmc.legs import Arrival, Leg, Log, Purpose
from mlmc_hpc.mcmc.state import Scheme
from mlmc_hpc.statistics.tally import Tally

LEG_SECONDS = 0.5
RISK = 0.01  # a leg may also last this share of its term's time so far, which a kill can lose
FIRST_STEPS, GROWTH = 2, 16


@dataclass
class _Route:
    """A leg's length follows the clock, since no state depends on where a chain pauses."""

    first: int = 0  # the number of the first leg of the round
    legs: list[Leg] = field(default_factory=list)
    logs: dict[int, Log] = field(default_factory=dict)
    rungs: int = 0  # when `steps` was measured
    steps: int = FIRST_STEPS
    seconds: float = 0


class Dispatch:
    """Chains are divided evenly among the groups, whose number `groups` has by level."""

    def __init__(self, scheme: Scheme, groups: Sequence[int]) -> None:
        self._scheme, self._groups = scheme, groups
        self._routes: dict[int, _Route] = {}
        self.tallies: dict[int, Tally] = {}

    @property
    def is_busy(self) -> bool:
        return any(map(self.is_away, self._routes))

    def is_away(self, term: int) -> bool:
        return term in self._routes and bool(self._routes[term].legs)

    def seconds(self, term: int) -> float:
        """That its legs have lasted in this job."""
        return self._routes[term].seconds if term in self._routes else 0

    def blocks(self, term: int) -> int:
        return min(self._scheme.chains_of(term), self._groups[abs(term)])

    def send(self, ensemble: Ensemble, purpose: Purpose, most_steps: int) -> None:
        term, chains = ensemble.term, self._scheme.chains_of(ensemble.term)
        route, tally = (
            self._routes.setdefault(term, _Route()),
            self.tallies.setdefault(term, Tally()),
        )
        if route.rungs != len(ensemble.rungs):
            route.rungs, route.steps = len(ensemble.rungs), FIRST_STEPS
        blocks = 1 if purpose == "optimise" else self.blocks(term)
        edges = [chains * block // blocks for block in range(blocks + 1)]
        steps = min(most_steps, route.steps)
        route.legs = [ensemble.leg(purpose, slice(*e), steps) for e in itertools.pairwise(edges)]
        route.first, tally.target = tally.target, tally.target + blocks

    def legs(self, term: int, start: int, stop: int) -> list[Leg]:
        route = self._routes[term]
        return route.legs[start - route.first : stop - route.first]

    def arrive(self, arrival: Arrival) -> tuple[list[Leg], list[Log]] | None:
        """The round's legs and logs, if these were its last."""
        route = self._routes[arrival.term]
        self.tallies[arrival.term].done.add(arrival.start, arrival.stop)
        route.logs.update(enumerate(arrival.logs, arrival.start))
        if len(route.logs) < len(route.legs):
            return None
        legs, logs = route.legs, [route.logs[number] for number in sorted(route.logs)]
        route.legs, route.logs = [], {}
        if steps := legs[0].steps:
            seconds = max(*(log.seconds for log in logs), 1e-9)
            route.seconds += seconds
            fitting = int(max(LEG_SECONDS, RISK * route.seconds) / seconds * steps)
            route.steps = max(min(fitting, GROWTH * route.steps), 1)
        return legs, logs

"""States that chains have left behind, which widen the check of a resumed run.

Where the chains stand is only one point for each. They are also seen whenever they pause.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.methods.mcmc.run_state import ChainRunState
from mlmc_hpc.methods.mcmc.state import State, combine, joined
from mlmc_hpc.methods.mcmc.tasks import ChainResult, ChainTask, Phase
from mlmc_hpc.statistics.terms import Term

MOST_STATES, MOST_NUMBERS = 512, 2**17  # of one term
_MOST_COMPONENTS = 16  # whose extremes go first


class VisitedStates:
    """`by_term` has states of the finest level, from after burn-in."""

    def __init__(self, stored: Mapping[Term, State]) -> None:
        self.by_term = dict(stored)
        self.repeated: dict[Term, int] = {}  # how many states each term has solved for again
        self.independent: dict[Term, float] = {}  # what those on its finest level are worth
        self._extra: dict[Term, State] = {}

    def choose(self, run: ChainRunState, share: float) -> None:
        """Those to solve for again: with the present ones, a share of each term's steps."""
        for term in run.unverified & self.by_term.keys():
            top = run.chains_by_term[term].levels[-1]
            if top.state and top.level == term.level:
                most = int(share * run.accumulators[term].moments.count) - len(top.state.x)
                self._extra[term] = _others(self.by_term[term], top.state, max(most, 0))

    def widened(self, task: ChainTask) -> ChainTask:
        """The first of a term's tasks that solve for its states again takes the chosen ones too."""
        top, extra = task.levels[-1], self._extra.get(task.term)
        if not (task.phase == Phase.VERIFY and task.chains.start == 0 and extra and top.state):
            return task
        state = _joined(top.state, extra)
        top = replace(top, state=state, step_size=np.ones(len(state.x)))
        return replace(task, levels=[*task.levels[:-1], top])

    def count_repeats(self, run: ChainRunState, term: Term) -> None:
        term_chains = run.chains_by_term[term]
        counts = [len(each.state.x) for each in term_chains.levels if each.state]
        earlier = len(self._extra[term].x) if term in self._extra else 0
        self.repeated[term] = sum(counts) + earlier
        # Slow chains pause at every step, and then their states are correlated.
        self.independent[term] = counts[-1] + earlier / max(term_chains.time, 1)

    def note(self, term: Term, results: Sequence[ChainResult]) -> None:
        for result in results:
            state = result.levels[-1].state if result.moments.count else None
            if state and (kept := _with_visit(self.by_term.get(term), state)):
                self.by_term[term] = kept


def _with_visit(kept: State | None, state: State) -> State | None:
    """The extreme states first, and then the latest, as far as there is room."""
    size = sum(each.shape[1] for each in (state.x, state.values, *state.fields.values()))
    if (room := min(MOST_NUMBERS // size, MOST_STATES)) <= len(state.x):
        return kept
    solved = np.isfinite(state.misfit)
    states = _joined(combine(lambda array: array[solved], state), *filter(None, [kept]))
    if not len(states.x):
        return None
    values = states.values[:, :: -(-states.values.shape[1] // _MOST_COMPONENTS)]
    ends = np.array([values.argmin(axis=0), values.argmax(axis=0)]).T.ravel().tolist()
    order = list(dict.fromkeys([*ends, *range(len(states.x))]))[:room]
    return combine(lambda array: array[order], states)


def _others(visited: State, present: State, most: int) -> State:
    """The first so many, of those where no chain stands. A chain that is stuck counts once."""
    seen = {row.tobytes() for row in present.x}
    new = {row.tobytes(): at for at, row in enumerate(visited.x) if row.tobytes() not in seen}
    chosen = np.array(list(new.values())[:most], int)
    return combine(lambda array: array[chosen], visited)


def _joined(*states: State) -> State:
    return joined([State(each.x, each.values, each.fields, each.misfit) for each in states])

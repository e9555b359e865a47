"""A run's state as the run file holds it."""

from collections import Counter

from mlmc_hpc.methods.subset.estimate import TermTrees
from mlmc_hpc.methods.subset.examples import Examples
from mlmc_hpc.methods.subset.levels import Levels
from mlmc_hpc.methods.subset.plan import Paths, Plan
from mlmc_hpc.methods.subset.rounds import Round, Visited
from mlmc_hpc.methods.subset.state import RunState
from mlmc_hpc.methods.subset.states import Solves, Stage
from mlmc_hpc.methods.subset.trees import TreeSums
from mlmc_hpc.statistics.ranges import Ranges
from mlmc_hpc.store.runfile import RunRecord
from mlmc_hpc.store.trees import Format, Tree

_EXAMPLES = Format(Examples, "trees weights ranks outputs inputs")
_SUMS = Format(TreeSums, "first second states accepted examples", {"examples": _EXAMPLES})
_PLAN = Format(Plan, "base stages knots probes probed")


def save(run: RunState, record: RunRecord) -> None:
    """A round's request is left out: a resumed run comes to make the same one."""
    record.layout = run.layout
    record.state = {
        "levels": run.levels,
        "answers": run.answers,
        "round": run.round and {"visited": run.round.visited, "done": list(run.round.done)},
        "pilot_solves": _solves_tree(run.pilot_solves),
        "pilot_seconds": list(run.pilot_seconds.items()),
        "plan": run.plan and _PLAN.tree(run.plan),
        "trees": [
            {
                "level": level,
                "sums": _SUMS.tree(each.sums),
                "target": each.target,
                "done": list(each.done),
                "solves": _solves_tree(each.solves),
                "seconds": each.seconds,
                "facts": {name: dict(facts) for name, facts in each.facts.items()},
            }
            for level, each in run.trees.items()
        ],
    }


def restored(record: RunRecord) -> RunState:
    """Without its round, which `go_on_with` fills in."""
    state, plan = record.state, None
    if state["plan"]:
        plan = _PLAN.value(state["plan"])
        plan.stages, plan.probes = [Stage(*each) for each in plan.stages], Paths(*plan.probes)
    trees = {
        each["level"]: TermTrees(
            _SUMS.value(each["sums"]),
            each["target"],
            Ranges(each["done"]),
            _solves(each["solves"]),
            each["seconds"],
            each["facts"],
        )
        for each in state["trees"]
    }
    return RunState(
        Levels(*state["levels"]),
        record.layout,
        answers=[Visited(*each) for each in state["answers"]],
        pilot_solves=_solves(state["pilot_solves"]),
        pilot_seconds=dict(state["pilot_seconds"]),
        plan=plan,
        trees=trees,
    )


def go_on_with(current: Round, record: RunRecord) -> None:
    if stored := record.state["round"]:
        current.visited, current.done = Visited(*stored["visited"]), Ranges(stored["done"])


def _solves_tree(solves: Solves) -> Tree:
    done, failed = (sorted(each.items()) for each in (solves.done, solves.failed))
    return {"done": done, "failed": failed, "cause": solves.cause}


def _solves(tree: Tree) -> Solves:
    return Solves(Counter(dict(tree["done"])), Counter(dict(tree["failed"])), tree["cause"])

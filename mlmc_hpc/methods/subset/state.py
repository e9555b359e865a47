"""The state of a run on rank 0: the pilot so far, its plan, and the trees of each term."""

from dataclasses import dataclass, field

from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.subset.estimate import TermTrees
from mlmc_hpc.methods.subset.levels import Levels
from mlmc_hpc.methods.subset.plan import Plan
from mlmc_hpc.methods.subset.rounds import Round, Visited
from mlmc_hpc.methods.subset.states import Solves
from mlmc_hpc.statistics.terms import Term


@dataclass
class RunState:
    levels: Levels  # that the pilot has to choose from
    layout: Layout | None = None
    answers: list[Visited] = field(default_factory=list)  # to the pilot, until it has a plan
    round: Round | None = None  # of the pilot, or the probes of a further level
    pilot_solves: Solves = field(default_factory=Solves)
    pilot_seconds: dict[int, float] = field(default_factory=dict)  # by level
    plan: Plan | None = None
    refusal: str = ""  # why the pilot found none
    trees: dict[int, TermTrees] = field(default_factory=dict)  # by their finest level

    def term(self, level: int) -> Term:
        assert self.plan
        return Term.alone(level) if level == self.plan.base else Term.pair(level)

    @property
    def used(self) -> dict[int, TermTrees]:
        """A run file may also hold finer levels than this job can take."""
        return {n: each for n, each in sorted(self.trees.items()) if n <= self.levels.most}

    def solves(self) -> Solves:
        total = Solves()
        for each in (self.pilot_solves, *(term.solves for term in self.trees.values())):
            total.add(each)
        return total

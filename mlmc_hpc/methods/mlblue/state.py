"""All that a run knows: its groups' samples and costs, and which levels are linked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.mlblue.groups import group_of, in_order
from mlmc_hpc.methods.mlblue.links import Link
from mlmc_hpc.methods.mlblue.samples import Samples
from mlmc_hpc.statistics.ranges import Ranges
from mlmc_hpc.statistics.terms import Term
from mlmc_hpc.store.trees import Tree


@dataclass
class Group:
    target: int = 0
    done: Ranges = field(default_factory=Ranges)
    samples: Samples = field(default_factory=Samples)

    @property
    def is_complete(self) -> bool:
        return self.done.first_gap()[0] >= self.target


@dataclass
class State:
    declared_cost: Callable[[Term], float] | None
    layout: Layout | None = None
    groups: dict[Term, Group] = field(default_factory=dict)
    links: dict[int, Link | None] = field(default_factory=dict)  # by level; None until it is known

    def count(self, group: Term) -> int:
        """Of its successful samples."""
        return self.groups[group].samples.count if group in self.groups else 0

    def usable(self) -> dict[Term, Samples]:
        """The groups that an estimate can rest on, up to the first level that lacks its pairs."""
        enough = {term for term, each in self.groups.items() if each.samples.are_enough}
        levels = 0
        while Term.pair(levels) in enough:
            levels += 1
        return {term: self.groups[term].samples for term in in_order(enough) if term.level < levels}

    def cost(self, group: Term) -> float:
        """Of one sample: the declared work, or else core seconds."""
        return self.declared_cost(group) if self.declared_cost else self.seconds(group)

    def seconds(self, group: Term) -> float:
        """Core seconds. A group that has not been timed takes the sum of its levels."""
        if (
            group in self.groups
            and (own := self.groups[group].samples.timing.seconds_per_sample) > 0
        ):
            return own
        if len(group.levels) > 1 and group != Term.pair(group.level):
            return sum(self.seconds(Term.alone(level)) for level in group.levels)
        if not group.level:
            return 1e-12
        below = self.seconds(Term.alone(group.level - 1))
        if group.is_pair:
            return 3 * below  # a new level is at least twice as dear
        pair = self.seconds(Term.pair(group.level))
        return max(pair - below, pair / 2)

    def work(self, level: int) -> float:
        """The cost of the samples whose finest level this is, and of the test of its link."""
        link, groups = self.links.get(level), [g for g in self.groups if g.level == level]
        test = link.solves * self.cost(Term.alone(level - 1)) if link else 0
        return test + sum(self.count(group) * self.cost(group) for group in groups)

    def tree(self) -> Tree:
        groups = [
            {"levels": term.levels, "target": each.target, "done": list(each.done)}
            | each.samples.tree()
            for term, each in self.groups.items()
        ]
        return {"groups": groups, "links": list(self.links.items())}

    def restore(self, layout: Layout | None, tree: Tree) -> None:
        self.layout = layout
        self.links = {level: link and Link(*link) for level, link in tree["links"]}
        for each in tree["groups"]:
            group = Group(each["target"], Ranges(each["done"]), Samples.of_tree(each))
            self.groups[group_of(each["levels"])] = group

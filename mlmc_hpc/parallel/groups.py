"""The nested groups into which a job's ranks are divided."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

Nodes = Sequence[Sequence[int]]


@dataclass(eq=False)
class Group:
    """Ranks that share samples of the levels that ask for `size` ranks; rarely, a few more.

    Its children divide the same ranks into smaller groups. The least rank is the leader.
    """

    size: int
    ranks: tuple[int, ...]
    parent: Group | None = field(default=None, repr=False)
    children: list[Group] = field(default_factory=list, repr=False)

    @property
    def leader(self) -> int:
        return self.ranks[0]

    def walk(self) -> Iterator[Group]:
        yield self
        for child in self.children:
            yield from child.walk()


def divide(nodes: Nodes, sizes: Sequence[int]) -> list[Group]:
    """The outermost groups for the ranks on `nodes`, which between them hold every rank.

    What the largest size leaves over goes to the next one down. A rest that is too small for any
    size joins a neighbouring group.
    """
    size, *smaller = sorted(set(sizes), reverse=True)
    members, rest = _carve(nodes, size, min(sizes))
    node_of = {rank: number for number, ranks in enumerate(nodes) for rank in ranks}
    groups = [Group(size, tuple(sorted(ranks))) for ranks in members]
    if smaller:
        for group in groups:
            group.children = divide(_by_node(group.ranks, node_of), smaller)
            for child in group.children:
                child.parent = group
        if rest:
            groups += divide(_by_node(rest, node_of), smaller)
    return groups


def _carve(nodes: Nodes, size: int, smallest: int) -> tuple[list[list[int]], list[int]]:
    """Groups of `size`, inside the nodes if it fits one, and the ranks that are left."""
    if size > max(map(len, nodes)):
        nodes = [[rank for node in nodes for rank in node]]
    groups: list[list[int]] = []
    rest: list[int] = []
    for node in nodes:
        count, extra = divmod(len(node), size)
        groups += [list(node[k * size : (k + 1) * size]) for k in range(count)]
        left = node[count * size :]
        (groups[-1] if count and extra < smallest else rest).extend(left)
    if size == smallest and len(rest) >= size:
        across_nodes, rest = _carve([rest], size, smallest)
        groups += across_nodes
    if groups and len(rest) < smallest:
        groups[-1] += rest
        rest = []
    return groups, rest


def _by_node(ranks: Sequence[int], node_of: dict[int, int]) -> Nodes:
    nodes: dict[int, list[int]] = {}
    for rank in ranks:
        nodes.setdefault(node_of[rank], []).append(rank)
    return list(nodes.values())

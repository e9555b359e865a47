"""Groups of levels. A sample of a group evaluates all of its levels on the same inputs."""

import itertools
from collections.abc import Iterable

from mlmc_hpc.statistics.terms import Term

_OWN_STREAMS = 2**48  # plus a bit for each level


def group_of(levels: Iterable[int]) -> Term:
    """A level alone, and one with its partner, have the samples of multilevel Monte Carlo."""
    top, *rest = sorted(levels, reverse=True)
    if not rest:
        return Term.alone(top)
    if rest == [top - 1]:
        return Term.pair(top)
    return Term(_OWN_STREAMS + bits_of([top, *rest]), (top, *rest))


def bits_of(levels: Iterable[int]) -> int:
    return sum(1 << level for level in levels)


def needs_links(group: Term) -> bool:
    """Whether it is other than the level alone and the pair, which every model can evaluate."""
    return group.stream >= _OWN_STREAMS


def in_order(groups: Iterable[Term]) -> list[Term]:
    """By their finest level, and for each the largest group first."""
    return sorted(groups, key=lambda group: (group.level, -len(group.levels), group.levels))


def subgroups(groups: Iterable[Term], with_gaps: bool) -> list[Term]:
    """Those without gaps hold only neighbours in the group that they are from."""
    found = set()
    for group in groups:
        for size in range(1, len(group.levels) + 1):
            runs = (group.levels[n : n + size] for n in range(len(group.levels) - size + 1))
            found |= {
                *map(group_of, itertools.combinations(group.levels, size) if with_gaps else runs)
            }
    return in_order(found)


def name_of(group: Term) -> str:
    return f"the levels {list(group.levels[::-1])}" if needs_links(group) else str(group)

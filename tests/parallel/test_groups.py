import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from mlmc_hpc.parallel.groups import divide
from mlmc_hpc.parallel.scheduler import Arrangement


def nodes_of(*sizes):
    return [range(a, b) for a, b in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def of_size(groups, size):
    return [inner.ranks for outer in groups for inner in outer.walk() if inner.size == size]


@settings(max_examples=500)
@given(st.lists(st.integers(1, 12), min_size=1, max_size=5), st.data())
def test_groups_nest_and_use_every_rank(node_sizes, data):
    ranks = sum(node_sizes)
    sizes = data.draw(st.lists(st.integers(1, ranks), min_size=1, max_size=4))
    groups = divide(nodes_of(*node_sizes), sizes)
    assert sorted(itertools.chain(*of_size(groups, min(sizes)))) == list(range(ranks))
    for size in sizes:
        members = list(itertools.chain(*of_size(groups, size)))
        assert members
        assert len(members) == len(set(members))
    for group in (inner for outer in groups for inner in outer.walk()):
        assert len(group.ranks) >= group.size
        if group.children:
            assert sorted(rank for child in group.children for rank in child.ranks) == [
                *group.ranks
            ]


def test_groups_stay_inside_a_node_where_they_fit():
    groups = divide(nodes_of(6, 6), [1, 4])
    assert of_size(groups, 4) == [(0, 1, 2, 3), (6, 7, 8, 9)]
    assert of_size(divide([[0, 2], [1, 3]], [2]), 2) == [(0, 2), (1, 3)]


def test_a_rank_count_that_no_size_divides_enlarges_a_group():
    assert of_size(divide(nodes_of(5), [2]), 2) == [(0, 1), (2, 3, 4)]


def test_a_dedicated_coordinator_shifts_no_group_across_a_border():
    groups = Arrangement((1, 8), dedicated=True).groups(nodes_of(4, 4, 4, 4, 4))
    assert of_size(groups, 8) == [tuple(range(4, 12)), tuple(range(12, 20))]
    assert (0,) not in of_size(groups, 1)

"""The values of a patch that multigrid eliminates, and the order in which it sweeps the others."""

import numpy as np

from mlmc_hpc.solvers.patch_spaces import PatchSpace

_MOST_LINKS = 4  # of an eliminated value; one with more would leave far more links than it takes


def in_sweep_order(space: PatchSpace, pairs: np.ndarray) -> tuple[PatchSpace, int]:
    """The space, numbered colour by colour; and how many of its values are kept.

    The others come last. They are inside the patch, have few links, and none to each other. With
    RT0 they are a third of the values on triangles, two thirds on right-angled ones, and half on
    the tetrahedra of a box.
    """
    neighbours: list[set[int]] = [set() for _ in range(space.size)]
    for i, j in pairs[pairs[:, 0] > 0].tolist():
        neighbours[i].add(j)
        neighbours[j].add(i)

    inside = range(space.border, space.size)
    eliminated: set[int] = set()
    for value in sorted(inside, key=lambda each: len(neighbours[each])):
        if len(neighbours[value]) <= _MOST_LINKS and not neighbours[value] & eliminated:
            eliminated.add(value)
    for value in eliminated:
        for other in neighbours[value]:
            neighbours[other] |= neighbours[value]

    # Each value takes the first colour that no neighbour has: on a grid, red or black.
    colours = [-1] * space.size
    for value in inside:
        taken = {colours[other] for other in neighbours[value]}
        free = min(set(range(len(taken) + 1)) - taken)
        colours[value] = space.size if value in eliminated else free

    order = np.argsort(colours, kind="stable")
    assert space.prolongation is not None
    ordered = PatchSpace(np.argsort(order)[space.cells], space.border, space.prolongation[order])
    return ordered, space.size - len(eliminated)

"""Between the whole system and multigrid's finest layer, which is its Schur complement.

An eliminated value with the links wₐ leaves the link wₐ w_b / Σw between any two of its neighbours.
"""

from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers import patch_layers
from mlmc_hpc.solvers.lanes import LANES, aligned_zeros, load, store
from mlmc_hpc.solvers.patch_kernels import (
    Graph,
    Layer,
    Vectors,
    add_up,
    average,
    clear,
    pull,
    sum_of_weights,
)


class Whole(NamedTuple):
    """All of the patches' values. The eliminated ones come last, and so do their links."""

    kept: int
    graph: Graph
    weights: np.ndarray
    unknowns: np.ndarray  # for one copy of each; all others have a number beyond them
    old_links: np.ndarray  # the places in the finest layer of the links among kept values
    new_links: np.ndarray  # and those of each two links of each eliminated value
    scratch: np.ndarray


def split(pairs: np.ndarray, border: int, kept: int, numbers: np.ndarray) -> tuple[Whole, Layer]:
    size = numbers.shape[1]
    starts = np.searchsorted(pairs[:, 1], np.arange(kept, size + 1))
    new = pairs[np.column_stack(patch_layers.within_rows(starts)), 0]
    remaining, links = patch_layers.distinct_links(np.vstack([pairs[: starts[0]], new]))
    layer = patch_layers.make_layer(remaining, border, numbers[:, :kept])

    copies = patch_layers.in_packs(numbers, -1)
    one_copy = np.empty(numbers.max() + 2, int)
    one_copy[copies.ravel()] = np.arange(copies.size)
    unknowns = np.full(copies.shape, one_copy.size, np.uint32)
    unknowns.flat[one_copy[:-1]] = np.arange(one_copy.size - 1)
    return Whole(
        kept,
        patch_layers.make_graph(pairs, border, size),
        patch_layers.zeros(len(copies), len(pairs)) if kept < size else layer.weights,
        unknowns,
        patch_layers.indices(links[: starts[0]] * LANES),
        patch_layers.indices(links[starts[0] :] * LANES),
        aligned_zeros(size * LANES),
    ), layer


@bare
def eliminate(whole: Whole, remaining: np.ndarray) -> None:
    """Gives the finest layer's weights."""
    graph = whole.graph
    for pack in range(len(remaining)):
        weights, own, done = whole.weights[pack], remaining[pack], 0
        clear(own)
        for n in range(len(whole.old_links)):
            store(own, whole.old_links[n], load(weights, n * LANES))
        for i in range(whole.kept, len(graph.later)):
            diagonal, stop = sum_of_weights(graph, i, weights), np.intp(graph.starts[i + 1])
            for a in range(np.intp(graph.starts[i]), stop - 1):
                share = load(weights, graph.links[a]) / diagonal
                for b in range(a + 1, stop):
                    at = whole.new_links[done]
                    store(own, at, load(own, at) + share * load(weights, graph.links[b]))
                    done += 1


@bare
def condense(whole: Whole, source: np.ndarray, finest: Vectors) -> None:
    """Gives the finest layer's source."""
    graph, loads = whole.graph, whole.scratch
    clear(finest.mean_source)
    for pack in range(len(whole.weights)):
        weights, own = whole.weights[pack], finest.source[pack]
        _gather(whole.unknowns[pack], source, loads, np.intp(0))
        for i in range(whole.kept, len(graph.later)):
            value = load(loads, i * LANES) / sum_of_weights(graph, i, weights)
            for entry in range(graph.starts[i], graph.starts[i + 1]):
                at = graph.neighbours[entry]
                store(loads, at, load(loads, at) + load(weights, graph.links[entry]) * value)
        for at in range(0, len(own), LANES):
            store(own, at, load(loads, at))
        add_up(finest.numbers[pack], own, finest.mean_source)
    average(finest.shares, finest.mean_source)


@bare
def expand(
    whole: Whole, source: np.ndarray, x: np.ndarray, step: float, p: np.ndarray, found: np.ndarray
) -> None:
    """Gives all unknowns, from the finest layer's solution x + step · p."""
    graph, values = whole.graph, whole.scratch
    for pack in range(len(whole.weights)):
        weights, unknowns = whole.weights[pack], whole.unknowns[pack]
        for n in range(x.shape[1]):
            values[n] = x[pack, n] + step * p[pack, n]
        _gather(unknowns, source, values, x.shape[1])
        for i in range(whole.kept, len(graph.later)):
            pulled = pull(graph, graph.starts[i], graph.starts[i + 1], weights, values)
            diagonal = sum_of_weights(graph, i, weights)
            store(values, i * LANES, (load(values, i * LANES) + pulled) / diagonal)
        for n in range(len(unknowns)):
            if unknowns[n] < len(found):
                found[unknowns[n]] = values[n]


@inlined
def _gather(unknowns: np.ndarray, source: np.ndarray, loads: np.ndarray, start: int) -> None:
    for n in range(np.uintp(start), np.uintp(len(unknowns))):
        loads[n] = source[unknowns[n]] if unknowns[n] < len(source) else 0.0

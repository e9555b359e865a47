"""The steps of multigrid on patches of one topology, with a patch in each SIMD lane.

Arrays are laid out [pack of LANES patches, entry · LANES + lane]. A value on a border has a copy in
each of its patches. In a solution the copies are equal, and in a source they add up.
The matrix is a sum over links, A = Σ weight · (eᵢ − eⱼ)(eᵢ − eⱼ)ᵀ. Leakage and storage are links
to the ground, which is value 0 of each patch and always zero.

Memory sets the pace, so a step does all that it can for a pack while that is in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers.lanes import LANES, load, prefetch, splat, store, total


class Sparse(NamedTuple):
    """A matrix that is the same for all patches, by rows. Columns are multiplied by LANES."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Graph(NamedTuple):
    """Each value's links, by rising neighbour. Neighbours and links are multiplied by LANES."""

    border: int  # so many values come first
    last: int  # from here on, values have no links to later ones
    starts: np.ndarray
    later: np.ndarray  # where the links to later values begin
    neighbours: np.ndarray
    links: np.ndarray


class Vectors(NamedTuple):
    source: np.ndarray
    solution: np.ndarray
    inverse: np.ndarray  # of the smoother's diagonal
    numbers: np.ndarray  # of the copies on the borders, in the arrays below; 0 where fixed
    shares: np.ndarray  # 1 / copies
    mean_source: np.ndarray
    mean_residual: np.ndarray


class Layer(NamedTuple):
    graph: Graph
    weights: np.ndarray
    vectors: Vectors
    scratch: np.ndarray  # for the values of one pack


@bare
def multiply_all(matrix: Sparse, vectors: np.ndarray, products: np.ndarray) -> None:
    for pack in range(len(vectors)):
        _multiply(matrix, vectors[pack], products[pack])


@bare
def set_diagonal(layer: Layer) -> None:
    """Borders take Jacobi steps, with M = D + max(s − ¾ D, 0) / 2 for the diagonal D.

    s is Σ |weight| over the links among them. So 2M − A ≥ D / 4, and the steps converge.
    """
    graph, own = layer.graph, layer.vectors
    means = own.mean_residual
    clear(means)
    for pack in range(len(layer.weights)):
        weights, inverse = layer.weights[pack], own.inverse[pack]
        for i in range(len(graph.later)):
            diagonal = sum_of_weights(graph, i, weights)
            store(inverse, i * LANES, diagonal if i < graph.border else splat(1.0) / diagonal)
        for i in range(graph.border):
            excess = layer.scratch[:LANES]
            store(excess, 0, splat(-0.75) * load(inverse, i * LANES))
            for entry in range(graph.starts[i], graph.starts[i + 1]):
                if 0 < graph.neighbours[entry] < graph.border * LANES:
                    for lane in range(LANES):
                        excess[lane] += abs(weights[graph.links[entry] + lane])
            for lane in range(LANES):
                inverse[i * LANES + lane] += max(excess[lane], 0.0) / 2
        add_up(own.numbers[pack], inverse, means)
    for n in range(1, len(means)):
        means[n] = 1 / (means[n] * own.shares[n])
    means[0] = 0
    for pack in range(len(layer.weights)):
        _hand_out(own.numbers[pack], means, own.inverse[pack])


@bare
def descend(
    layer: Layer, restriction: Sparse, coarse: Vectors, step: float, error: np.ndarray
) -> None:
    """A forward Gauss–Seidel sweep from zero, whose residual is the coarser layer's source.

    With a `step`, that multiple of the image from `turn` is first taken off the source.
    Over all layers, solution · (source + residual) adds up to r · (V-cycle of r), in `error`.
    """
    graph, own, residual, products = layer.graph, layer.vectors, layer.scratch, splat(0.0)
    clear(coarse.mean_source)
    for pack in range(len(layer.weights)):
        weights, inverse = layer.weights[pack], own.inverse[pack]
        source, x = own.source[pack], own.solution[pack]
        _hand_out(own.numbers[pack], own.mean_source, x if step else source)
        if step:
            for at in range(0, len(x), LANES):
                store(source, at, load(source, at) - splat(step) * load(x, at))
        for at in range(0, graph.border * LANES, LANES):
            store(x, at, load(inverse, at) * load(source, at))
        for i in range(graph.border, len(graph.later)):
            given = load(source, i * LANES)
            pulled = pull(graph, graph.starts[i], graph.later[i], weights, x)
            value = load(inverse, i * LANES) * (given + pulled)
            store(x, i * LANES, value)
            products += value * given
            _look_ahead(graph, i, weights, inverse, source, x)
        for i in range(graph.border):
            left = load(source, i * LANES) - _outflow(graph, i, weights, x)
            store(residual, i * LANES, left)
            products += load(x, i * LANES) * (load(source, i * LANES) + left)
            _look_ahead(graph, i, weights, inverse, source, x)
        for i in range(graph.border, graph.last):
            left = pull(graph, graph.later[i], graph.starts[i + 1], weights, x)
            store(residual, i * LANES, left)
            products += load(x, i * LANES) * left
        _multiply(restriction, residual, coarse.source[pack])
        add_up(coarse.numbers[pack], coarse.source[pack], coarse.mean_source)
    average(coarse.shares, coarse.mean_source)
    error[0] += total(products)


@bare
def ascend(layer: Layer, prolongation: Sparse, coarse: Vectors) -> None:
    """Adds the coarser layer's solution, and sweeps backwards. The next step does the borders."""
    graph, own, residual = layer.graph, layer.vectors, layer.scratch
    clear(own.mean_residual)
    for pack in range(len(layer.weights)):
        weights, inverse = layer.weights[pack], own.inverse[pack]
        source, x, correction = own.source[pack], own.solution[pack], coarse.solution[pack]
        _relax_borders(coarse, pack)
        for i in range(graph.last):
            store(x, i * LANES, load(x, i * LANES) + _row(prolongation, i, correction))
        for i in range(len(graph.later) - 1, graph.border - 1, -1):
            pulled = pull(
                graph, graph.starts[np.uintp(i)], graph.starts[np.uintp(i + 1)], weights, x
            )
            store(x, i * LANES, load(inverse, i * LANES) * (load(source, i * LANES) + pulled))
            _look_ahead(graph, len(graph.later) - 1 - i, weights, inverse, source, x)
        for i in range(graph.border):
            store(residual, i * LANES, load(source, i * LANES) - _outflow(graph, i, weights, x))
            _look_ahead(graph, len(graph.later) - graph.border + i, weights, inverse, source, x)
        add_up(own.numbers[pack], residual, own.mean_residual)
    average(own.shares, own.mean_residual)


@bare
def turn(
    layer: Layer, step: float, memory: float, x: np.ndarray, p: np.ndarray, energy: np.ndarray
) -> None:
    """x += step · p, and then p = solution + memory · p. The image A p replaces the solution."""
    graph, own, products = layer.graph, layer.vectors, splat(0.0)
    clear(own.mean_source)
    for pack in range(len(layer.weights)):
        weights, z, direction, found = layer.weights[pack], own.solution[pack], p[pack], x[pack]
        _relax_borders(own, pack)
        for at in range(0, len(z), LANES):
            store(found, at, load(found, at) + splat(step) * load(direction, at))
            store(direction, at, load(z, at) + splat(memory) * load(direction, at))
        for i in range(len(graph.later)):
            flow = _outflow(graph, i, weights, direction)
            store(z, i * LANES, flow)
            products += flow * load(direction, i * LANES)
            _look_ahead(graph, i, weights, z, direction, found)
        add_up(own.numbers[pack], z, own.mean_source)
    average(own.shares, own.mean_source)
    energy[0] = total(products)


@inlined
def _look_ahead(
    graph: Graph, i: int, weights: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray
) -> None:
    """Fetches the i-th share of the next pack's arrays, so that memory is busy during sweeps."""
    at = len(a) + i * LANES
    prefetch(a, at)
    prefetch(b, at)
    prefetch(c, at)
    for link in range(graph.starts[np.uintp(i)] >> 1, graph.starts[np.uintp(i + 1)] >> 1):
        prefetch(weights, len(weights) + np.intp(link) * LANES)


@inlined
def clear(array: np.ndarray) -> None:
    for n in range(len(array)):
        array[n] = 0


@inlined
def add_up(numbers: np.ndarray, copies: np.ndarray, sums: np.ndarray) -> None:
    for n in range(len(numbers)):
        sums[numbers[n]] += copies[n]


@inlined
def average(shares: np.ndarray, sums: np.ndarray) -> None:
    for n in range(len(sums)):
        sums[n] *= shares[n]
    sums[0] = 0


@inlined
def _hand_out(numbers: np.ndarray, means: np.ndarray, copies: np.ndarray) -> None:
    for n in range(len(numbers)):
        copies[n] = means[numbers[n]]


@inlined
def _relax_borders(own: Vectors, pack: int) -> None:
    numbers, inverse, x = own.numbers[pack], own.inverse[pack], own.solution[pack]
    for n in range(len(numbers)):
        x[n] += inverse[n] * own.mean_residual[numbers[n]]


@inlined
def sum_of_weights(graph: Graph, i: int, weights: np.ndarray) -> Any:
    found = splat(0.0)
    for entry in range(graph.starts[i], graph.starts[i + 1]):
        found += load(weights, graph.links[entry])
    return found


@inlined
def pull(graph: Graph, start: int, stop: int, weights: np.ndarray, x: np.ndarray) -> Any:
    """Σ weight · x[neighbour] over some links."""
    found = splat(0.0)
    for entry in range(start, stop):
        found += load(weights, graph.links[entry]) * load(x, graph.neighbours[entry])
    return found


@inlined
def _outflow(graph: Graph, i: int, weights: np.ndarray, x: np.ndarray) -> Any:
    """(A x)ᵢ within each patch."""
    own, found = load(x, i * LANES), splat(0.0)
    for entry in range(graph.starts[i], graph.starts[i + 1]):
        found += load(weights, graph.links[entry]) * (own - load(x, graph.neighbours[entry]))
    return found


@inlined
def _multiply(matrix: Sparse, vector: np.ndarray, product: np.ndarray) -> None:
    for i in range(len(matrix.starts) - 1):
        store(product, i * LANES, _row(matrix, i, vector))


@inlined
def _row(matrix: Sparse, i: int, vector: np.ndarray) -> Any:
    found = splat(0.0)
    for entry in range(matrix.starts[i], matrix.starts[i + 1]):
        found += splat(matrix.values[entry]) * load(vector, matrix.columns[entry])
    return found

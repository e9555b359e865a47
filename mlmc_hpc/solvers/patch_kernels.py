"""The steps of multigrid on patches of one topology, with a patch in each SIMD lane.

Arrays are laid out [pack of LANES patches, entry · LANES + lane]. A value on a border has a copy in
each of its patches. In a solution the copies are equal, and in a source they add up.
The matrix is a sum over links, A = Σ weight · (eᵢ − eⱼ)(eᵢ − eⱼ)ᵀ. Leakage and storage are links
to the ground, a last value of each patch that is always zero.
"""

from typing import Any, NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined
from mlmc_hpc.solvers.lanes import LANES, load, splat, store, total


class Sparse(NamedTuple):
    """A matrix that is the same for all patches, by rows. Columns are multiplied by LANES."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Graph(NamedTuple):
    """Each value's links, by rising neighbour. Neighbours and links are multiplied by LANES."""

    border: int  # so many values come first
    starts: np.ndarray
    later: np.ndarray  # where the links to later values begin
    neighbours: np.ndarray
    links: np.ndarray


class Copies(NamedTuple):
    """For each border value that is not fixed, where its copies are."""

    starts: np.ndarray
    packs: np.ndarray
    places: np.ndarray


class Further(NamedTuple):
    """What the elements beyond the cells add: weights[place] += value · coefficients[element]."""

    elements: np.ndarray
    places: np.ndarray
    values: np.ndarray


class Layer(NamedTuple):
    graph: Graph
    copies: Copies
    weights: np.ndarray
    inverse: np.ndarray  # of the smoother's diagonal
    source: np.ndarray
    solution: np.ndarray
    residual: np.ndarray  # on the borders
    scratch: np.ndarray  # the whole residual of one pack


@bare
def add_up_links(
    terms: np.ndarray,
    cells: int,
    coefficients: np.ndarray,
    matrices: np.ndarray,
    weights: np.ndarray,
) -> None:
    """A term is (cell of a patch, i, j, link · LANES). Spare lanes repeat the last patch."""
    for pack in range(len(weights)):
        own = weights[pack]
        own[:] = 0
        for lane in range(LANES):
            first = min((pack * LANES + lane) * cells, len(coefficients) - cells)
            for n in range(len(terms)):
                cell, place = np.uintp(first + terms[n, 0]), np.uintp(terms[n, 3] + lane)
                own[place] -= coefficients[cell] * matrices[cell, terms[n, 1], terms[n, 2]]


@bare
def add_further(terms: Further, coefficients: np.ndarray, weights: np.ndarray) -> None:
    for n in range(len(terms.values)):
        weights[terms.places[n]] += terms.values[n] * coefficients[terms.elements[n]]


@bare
def multiply_all(matrix: Sparse, vectors: np.ndarray, products: np.ndarray) -> None:
    for pack in range(len(vectors)):
        _multiply(matrix, vectors[pack], products[pack])


@bare
def set_diagonal(layer: Layer) -> None:
    """Borders take Jacobi steps. Adding half their links among themselves makes those converge."""
    graph, copies = layer.graph, layer.copies
    for pack in range(len(layer.weights)):
        weights, inverse = layer.weights[pack], layer.inverse[pack]
        for i in range(len(graph.later)):
            diagonal = splat(0.0)
            for entry in range(graph.starts[i], graph.starts[i + 1]):
                diagonal += load(weights, graph.links[entry])
            store(inverse, i * LANES, diagonal if i < graph.border else splat(1.0) / diagonal)
        for i in range(graph.border):
            for entry in range(graph.starts[i], graph.starts[i + 1]):
                if graph.neighbours[entry] < graph.border * LANES:
                    for lane in range(LANES):
                        inverse[i * LANES + lane] += abs(weights[graph.links[entry] + lane]) / 2
    for value in range(len(copies.starts) - 1):
        first = copies.starts[value]
        summed = _sum_of_copies(copies, value, layer.inverse)
        layer.inverse[copies.packs[first], copies.places[first]] = 1 / summed


@bare
def descend(layer: Layer, restriction: Sparse, coarse_source: np.ndarray) -> None:
    """A forward Gauss–Seidel sweep from zero, whose residual is the coarser layer's source."""
    graph, residual = layer.graph, layer.scratch
    for pack in range(len(layer.weights)):
        layer.solution[pack, : graph.border * LANES] = 0
    _relax_borders(layer, layer.source)
    for pack in range(len(layer.weights)):
        weights, inverse = layer.weights[pack], layer.inverse[pack]
        source, x = layer.source[pack], layer.solution[pack]
        for i in range(graph.border, len(graph.later)):
            pull = _pull(graph, graph.starts[i], graph.later[i], weights, x)
            store(x, i * LANES, load(inverse, i * LANES) * (load(source, i * LANES) + pull))
        for i in range(graph.border):
            store(residual, i * LANES, load(source, i * LANES) - _outflow(graph, i, weights, x))
        for i in range(graph.border, len(graph.later)):
            pull = _pull(graph, graph.later[i], graph.starts[i + 1], weights, x)
            store(residual, i * LANES, pull)
        _multiply(restriction, residual, coarse_source[pack])


@bare
def ascend(layer: Layer, prolongation: Sparse, correction: np.ndarray) -> None:
    """Adds the coarser layer's solution, and sweeps backwards."""
    graph = layer.graph
    for pack in range(len(layer.weights)):
        weights, inverse = layer.weights[pack], layer.inverse[pack]
        source, x, residual = layer.source[pack], layer.solution[pack], layer.residual[pack]
        for i in range(len(graph.later)):
            store(x, i * LANES, load(x, i * LANES) + _row(prolongation, i, correction[pack]))
        for i in range(len(graph.later) - 1, graph.border - 1, -1):
            pull = _pull(graph, graph.starts[i], graph.starts[i + 1], weights, x)
            store(x, i * LANES, load(inverse, i * LANES) * (load(source, i * LANES) + pull))
        for i in range(graph.border):
            store(residual, i * LANES, load(source, i * LANES) - _outflow(graph, i, weights, x))
    _relax_borders(layer, layer.residual)


@bare
def turn(
    layer: Layer, memory: float, direction: np.ndarray, image: np.ndarray, energy: np.ndarray
) -> None:
    """direction = solution + memory · direction, and image = A direction. Gives their product."""
    graph, products = layer.graph, splat(0.0)
    for pack in range(len(layer.weights)):
        weights, z, p, q = layer.weights[pack], layer.solution[pack], direction[pack], image[pack]
        for at in range(0, len(p), LANES):
            store(p, at, load(z, at) + splat(memory) * load(p, at))
        for i in range(len(graph.later)):
            flow = _outflow(graph, i, weights, p)
            store(q, i * LANES, flow)
            products += flow * load(p, i * LANES)
    energy[0] = total(products)


@bare
def advance(
    step: float, direction: np.ndarray, image: np.ndarray, x: np.ndarray, residual: np.ndarray
) -> None:
    for at in range(0, x.size, LANES):
        store(x, at, load(x, at) + splat(step) * load(direction, at))
        store(residual, at, load(residual, at) - splat(step) * load(image, at))


@inlined
def _relax_borders(layer: Layer, residual: np.ndarray) -> None:
    copies, x = layer.copies, layer.solution
    for value in range(len(copies.starts) - 1):
        first = copies.packs[copies.starts[value]], copies.places[copies.starts[value]]
        new = x[first] + layer.inverse[first] * _sum_of_copies(copies, value, residual)
        for copy in range(copies.starts[value], copies.starts[value + 1]):
            x[copies.packs[copy], copies.places[copy]] = new


@inlined
def _sum_of_copies(copies: Copies, value: int, array: np.ndarray) -> float:
    found = 0.0
    for copy in range(copies.starts[value], copies.starts[value + 1]):
        found += array[copies.packs[copy], copies.places[copy]]
    return found


@inlined
def _pull(graph: Graph, start: int, stop: int, weights: np.ndarray, x: np.ndarray) -> Any:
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

import itertools

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc
from skfem.helpers import dot, grad

from mlmc_hpc.models.darcy.embedded import EmbeddedEngine
from mlmc_hpc.models.darcy.problem import average_weights
from mlmc_hpc.solvers.grid import Grid
from tests.models.darcy_problems import LOWER, POINT, UPPER, problem, rough_fields


def kuhn_basis(dimension, cells):
    nodes = np.indices([cells + 1] * dimension).reshape(dimension, -1)
    corners = nodes[:, (nodes < cells).all(axis=0)].T
    simplices = []
    for axes in itertools.permutations(range(dimension)):
        path = np.cumsum([[0] * dimension, *np.eye(dimension, dtype=int)[list(axes)]], axis=0)
        simplices.append((corners[:, None] + path) @ (cells + 1) ** np.arange(dimension)[::-1])
    kind = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)[dimension - 1]
    mesh = kind(nodes / cells, np.ascontiguousarray(np.concatenate(simplices).T))
    return skfem.Basis(mesh, mesh.elem())


def by_scikit_fem(dimension, cells, source, field):
    basis = kuhn_basis(dimension, cells)
    x = basis.mesh.p
    k = np.exp(field.ravel()[basis.mesh.t].mean(axis=0))[:, None]
    matrix = skfem.BilinearForm(lambda u, v, _: k * dot(grad(u), grad(v))).assemble(basis)
    load = skfem.LinearForm(lambda v, _: (source or 0) * v).assemble(basis)
    faces = np.isin(x if source else x[:1], [0, 1]).sum(axis=0)
    head = 0 * x[0] if source else 1 - x[0]
    head = skfem.solve(*skfem.condense(matrix, load, x=head, D=np.flatnonzero(faces)))
    p = basis.interpolate(head)
    outflow = ((load - matrix @ head) / np.maximum(faces, 1))[x[0] == 1].sum()
    return {
        "outflow": outflow,
        "log": np.log(outflow),
        "flux": skfem.Functional(lambda _: abs(k * p.grad[0])).assemble(basis),
        "norm": skfem.Functional(lambda _: p**2).assemble(basis) ** 0.5,
        "points": [(basis.probes(np.c_[list(POINT[:dimension])]) @ head)[0], 0],
    }


@pytest.mark.parametrize("source", [None, 2.5])
@pytest.mark.parametrize(("dimension", "cells"), [(1, 9), (2, 7), (2, 40), (3, 4), (3, 8)])
def test_quantities_agree_with_scikit_fem(dimension, cells, source):
    fields = rough_fields(dimension, cells)
    found = EmbeddedEngine(problem(dimension, source), cells)(fields)
    for name, value in by_scikit_fem(dimension, cells, source, fields[1]).items():
        np.testing.assert_allclose(found[name][1], value, rtol=1e-8, atol=1e-14, err_msg=name)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_patch_average_is_the_average_of_point_values(dimension):
    lower, upper = LOWER[:dimension], UPPER[:dimension]
    values = rough_fields(dimension, 3)[0].ravel()
    points = qmc.scale(qmc.Sobol(dimension, seed=0).random(2**14), lower, upper)
    nodes, weights = average_weights(Grid(dimension, 3, (0,)), lower, upper)
    sampled = kuhn_basis(dimension, 3).probes(points.T) @ values
    assert abs(values[nodes] @ weights - sampled.mean()) < 1e-4


@given(
    st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=1, max_size=3), st.integers(2, 9)
)
def test_any_box_averages_a_linear_function_to_its_value_at_the_centre(ends, cells):
    lower, upper = np.sort(ends, axis=1).T
    grid = Grid(len(ends), cells, (0,))
    nodes, weights = average_weights(grid, tuple(lower), tuple(upper))
    assert np.isclose(weights.sum(), 1)
    for axis in range(len(ends)):
        centre = (lower[axis] + upper[axis]) / 2
        assert np.isclose(grid.position(axis)[nodes] @ weights / cells, centre)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_uniform_medium_has_the_exact_values(dimension):
    uniform = np.full((1, *[8 + 1] * dimension), np.log(3))
    cell = EmbeddedEngine(problem(dimension, None), 8)(uniform)
    exact = {"outflow": 3, "flux": 3, "norm": 3**-0.5, "patch": 1 - (LOWER[0] + UPPER[0]) / 2}
    assert {name: cell[name][0] for name in exact} == pytest.approx(exact, rel=1e-12)
    # What the source puts in leaves equally through all faces.
    drained = EmbeddedEngine(problem(dimension, 5), 8)(uniform)
    assert drained["outflow"][0] == pytest.approx(5 / (2 * dimension), rel=1e-9)


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_smooth_layers_converge_with_order_two(dimension):
    """For k = exp(2 x₁), the outflow is 2 / (1 − e⁻²) and p = (exp(−2 x₁) − e⁻²) / (1 − e⁻²)."""
    sizes, tail = (8, 16, 32), np.exp(-2)
    mean = (np.exp(-2 * LOWER[0]) - np.exp(-2 * UPPER[0])) / (2 * (UPPER[0] - LOWER[0]))
    square = (1 - tail**2) / 4 - tail * (1 - tail) + tail**2
    exact = {"outflow": 2, "patch": mean - tail, "norm": square**0.5}
    results = [
        EmbeddedEngine(problem(dimension, None), n)(2 * np.indices([n + 1] * dimension)[:1] / n)
        for n in sizes
    ]
    for name, value in exact.items():
        errors = [result[name][0] - value / (1 - tail) for result in results]
        assert order(sizes, errors) == pytest.approx(2, abs=0.1), name


def test_poisson_converges_with_order_two_to_its_series():
    m, n = np.ogrid[1:400:2, 1:400:2]
    norm = np.sqrt(np.sum((16 / (np.pi**4 * m * n * (m**2 + n**2))) ** 2) / 4)
    sizes = (16, 32, 64, 128)
    found = [EmbeddedEngine(problem(2, 1), n)(np.zeros((1, n + 1, n + 1))) for n in sizes]
    assert order(sizes, [each["norm"][0] - norm for each in found]) == pytest.approx(2, abs=0.05)

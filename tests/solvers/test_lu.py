import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.lu import LaneLu


def dense(system, coefficients):
    matrix = np.zeros((system.size + 1,) * 2)  # −1 is the last row
    for unknowns, element, value in zip(*system[1:3], coefficients, strict=True):
        np.add.at(matrix, np.ix_(unknowns, unknowns), value * element)
    return matrix[:-1, :-1]


def assert_solves(system, coefficients, rng):
    sources = rng.standard_normal((len(coefficients), 3, system.size))
    solver = LaneLu(system)
    plain, transposed = (each(sources) for each in solver.inverses(coefficients))
    for sample, own in enumerate(coefficients):
        matrix = dense(system, own)
        for found, each in ((plain, matrix), (transposed, matrix.T)):
            expected = np.linalg.solve(each, sources[sample].T).T
            np.testing.assert_allclose(found[sample], expected, atol=1e-10 * abs(expected).max())
    np.testing.assert_allclose(solver.solve(coefficients, sources[:, 0]), plain[:, 0], rtol=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(3, 60), st.integers(1, 19), st.integers(0, 2**32))
def test_lanes_give_the_solutions_of_lapack(size, batch, seed):
    rng = np.random.default_rng(seed)
    unknowns = np.array([rng.permutation(size + 1)[:3] - 1 for _ in range(2 * size)])
    unknowns = np.vstack([unknowns, (np.arange(size)[:, None] + [0, 1, 2]) % size])
    # Some entries are zero on one side of the diagonal only.
    entries = rng.uniform(-1, 1, (len(unknowns), 3, 3)) * rng.integers(0, 2, (len(unknowns), 3, 3))
    system = Cellwise(size, unknowns, entries + 3 * np.eye(3))
    assert_solves(system, rng.lognormal(size=(batch, len(unknowns))), rng)


@pytest.mark.parametrize("diagonal", [1e-14, 0])
def test_a_matrix_that_needs_its_rows_exchanged_is_still_solved(diagonal):
    elements = np.array([np.eye(2), [[0, 1], [-2, 0]]])
    system = Cellwise(2, np.array([[0, 1], [0, 1]]), elements)
    assert_solves(system, np.array([[1, 1], [diagonal, 1], [2, 1.0]]), np.random.default_rng(0))
    assert_solves(system, np.array([[diagonal, 1.0]]), np.random.default_rng(0))

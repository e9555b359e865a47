import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

from mlmc_hpc.solvers.cellwise import Cellwise
from mlmc_hpc.solvers.lu import LaneLu
from mlmc_hpc.solvers.multifrontal import LaneMultifrontal


def random_system(size, width, elements, is_symmetric, rng):
    """Few elements leave unconnected sets of unknowns, and wide ones make large fronts."""
    unknowns = np.array([rng.permutation(size + width)[:width] - width for _ in range(elements)])
    alone = np.full((size, width), -1)
    alone[:, 0] = np.arange(size)
    unknowns = np.vstack([unknowns.clip(-1), alone])
    entries = rng.uniform(-1, 1, (len(unknowns), width, width))
    if is_symmetric:
        entries = (entries + entries.swapaxes(1, 2)) / 2
    return Cellwise(size, unknowns, entries + width * np.eye(width))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 150), st.integers(1, 9), st.integers(1, 60), st.booleans())
def test_fronts_give_the_solutions_of_superlu(size, width, elements, is_symmetric):
    rng = np.random.default_rng([size, width, elements])
    system = random_system(size, width, elements, is_symmetric, rng)
    owners, batch = rng.integers(0, 7, len(system.matrices)), rng.integers(1, 12)
    ordering = (lambda links: rng.permutation(size)) if elements % 2 else None
    solver = (LaneMultifrontal if is_symmetric else LaneLu)(system, owners, ordering)
    coefficients, sources = rng.lognormal(size=(batch, 8)), rng.standard_normal((batch, 9, size))
    found = [each(sources) for each in solver.inverses(coefficients)]
    assert not getattr(solver, "_pivoted", None)
    for sample, own in enumerate(coefficients):
        factors = splu(system.matrix(own[owners]))
        for solutions, transposed in zip(found, "NT", strict=True):
            expected = factors.solve(sources[sample].T, transposed).T
            np.testing.assert_allclose(
                solutions[sample], expected, atol=1e-11 * abs(expected).max()
            )
    determinant = np.linalg.slogdet(system.matrix(coefficients[0, owners]).toarray())[1]
    assert np.log(solver.pivots()).sum() == pytest.approx(determinant)


@pytest.mark.parametrize("kind", [LaneMultifrontal, LaneLu])
def test_a_solution_is_the_same_in_any_batch_and_beside_a_failed_one(kind):
    rng = np.random.default_rng(0)
    system = random_system(70, 5, 60, kind is LaneMultifrontal, rng)
    coefficients, sources = rng.lognormal(size=(11, 130)), rng.standard_normal((11, 70))
    solver = kind(system)
    expected = solver.solve(coefficients, sources)
    spoilt = coefficients.copy()
    spoilt[1] = np.nan
    found = solver.solve(spoilt, sources)
    assert np.isnan(found[1]).all()
    assert np.array_equal(np.delete(found, 1, 0), np.delete(expected, 1, 0))
    assert np.array_equal(solver.solve(coefficients[9:10], sources[9:10])[0], expected[9])

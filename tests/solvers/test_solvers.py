import sys

import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from mlmc_hpc.solvers import ConvergenceError
from mlmc_hpc.solvers.cholesky import LaneCholesky
from mlmc_hpc.solvers.grid import Grid
from mlmc_hpc.solvers.multigrid import Multigrid
from mlmc_hpc.solvers.star_mesh import StarMesh


def random_systems(grid, batch, seed=0):
    rng = np.random.default_rng(seed)
    edges = [grid.position(axis) < grid.cells for axis in range(grid.dimension)]
    conductance = rng.lognormal(size=(batch, grid.dimension, grid.nodes)) * edges
    return conductance, rng.standard_normal((batch, grid.nodes))


def by_superlu(grid, conductance, source):
    matrix = 0
    for axis, stride in enumerate(grid.strides):
        drop = sparse.eye(grid.nodes) - sparse.eye(grid.nodes, k=stride)
        matrix = matrix + drop.T @ sparse.diags(conductance[axis]) @ drop
    solution = np.zeros(grid.nodes)
    solution[grid.free] = spsolve(matrix.tocsr()[grid.free][:, grid.free], source[grid.free])
    return solution


@settings(max_examples=40)
@given(st.integers(1, 3), st.integers(2, 12), st.booleans(), st.integers(1, 11))
def test_both_solvers_agree_with_superlu(dimension, cells, all_fixed, batch):
    grid = Grid(dimension, cells, tuple(range(dimension)) if all_fixed else (0,))
    conductance, source = random_systems(grid, batch, seed=cells)
    expected = np.array([by_superlu(grid, *each) for each in zip(conductance, source, strict=True)])
    solvers = [LaneCholesky] + [Multigrid] * (dimension > 1 and cells % 2 == 0 and cells > 2)
    for solver in solvers:
        found = solver(grid).solve(conductance, source)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * abs(expected).max())


@settings(max_examples=40)
@given(st.sampled_from([(1, 7, 40), (2, 3, 34), (3, 3, 7)]), st.integers(1, 18), st.data())
def test_the_star_mesh_transform_gives_the_flow_of_superlu(sizes, batch, data):
    grid = Grid(sizes[0], data.draw(st.integers(*sizes[1:])), (0,))
    assert StarMesh.suits(grid)
    conductance, face = random_systems(grid, batch, seed=batch)[0], grid.strides[0]
    conductance[:-1:2, 0, face] = np.nan  # which must stay in its own lane, and in its own turn
    inlet, source = conductance[-1, 0, :face], np.zeros(grid.nodes)
    source[face : 2 * face] = inlet
    head = by_superlu(grid, conductance[-1], source)
    flows = StarMesh(grid)(conductance)
    assert flows[-1] == pytest.approx(inlet @ (1 - head[face : 2 * face]), rel=1e-11)
    assert np.isnan(flows).tolist() == np.isnan(conductance).any(axis=(1, 2)).tolist()


def test_the_star_mesh_transform_keeps_its_digits_at_any_contrast():
    grid, layers = Grid(2, 16, (0,)), 10.0 ** np.random.default_rng(0).uniform(-40, 40, 17)
    conductance = (random_systems(grid, 1)[0] > 0) * grid.along(0, layers)
    assert StarMesh(grid)(conductance)[0] * np.sum(1 / layers[:-1]) == pytest.approx(17, rel=1e-13)


@pytest.mark.parametrize("grid", [Grid(2, 72, (0,)), Grid(2, 64, (0, 1)), Grid(3, 16, (0,))])
def test_multigrid_with_many_grids_agrees_with_superlu(grid):
    conductance, source = random_systems(grid, 1)
    expected = by_superlu(grid, conductance[0], source[0])
    found = Multigrid(grid).solve(conductance, source)[0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize(("dimension", "sizes"), [(2, (16, 64, 256)), (3, (8, 16, 48))])
def test_multigrid_iterations_do_not_grow_with_the_grid(dimension, sizes):
    for cells in sizes:
        grid = Grid(dimension, cells, (0,))
        conductance, source = random_systems(grid, 1)
        solver = Multigrid(grid)
        solver.solve(1.0 * (conductance > 0), source)
        assert solver.iterations[0] <= 12


@pytest.mark.parametrize("solver", [LaneCholesky, Multigrid])
def test_a_solution_is_the_same_in_any_batch(solver):
    grid = Grid(2, 16, (0,))
    conductance, source = random_systems(grid, 11)
    together = solver(grid).solve(conductance, source)
    assert np.array_equal(solver(grid).solve(conductance[9:10], source[9:10])[0], together[9])


def test_a_failed_lane_does_not_spoil_its_neighbours():
    grid = Grid(2, 8, (0,))
    conductance, source = random_systems(grid, 12)
    solver = LaneCholesky(grid)
    expected = solver.solve(conductance, source)
    conductance[3, 0, 20] = np.nan
    found = solver.solve(conductance, source)
    assert np.isnan(found[3]).any()
    assert np.array_equal(np.delete(found, 3, 0), np.delete(expected, 3, 0))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0])
@pytest.mark.parametrize("grid", [Grid(2, 32, (0,)), Grid(3, 12, (0, 1, 2))])
def test_multigrid_reports_a_breakdown_and_recovers_from_it(grid, bad):
    conductance, source = random_systems(grid, 1)
    solver = Multigrid(grid)
    expected = solver.solve(conductance, source)
    with np.errstate(all="ignore"), pytest.raises(ConvergenceError):
        solver.solve(np.full_like(conductance, bad), source)
    assert np.array_equal(solver.solve(conductance, source), expected)


def test_no_kernel_reads_or_writes_beyond_its_arrays(box):
    box.launch([sys.executable, "-X", "faulthandler", "-m", "tests.solvers.fenced"]).wait().expect(
        0
    )

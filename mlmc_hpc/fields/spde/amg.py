"""The SPDE on a group of ranks, each with a range of the cells, by PETSc's CG and AMG."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.fields.lattice import Interpolation
from mlmc_hpc.fields.spde.grid import Volumes
from mlmc_hpc.fields.spde.rational import Power, needs_amg
from mlmc_hpc.solvers.petsc import KrylovSolver
from mlmc_hpc.solvers.shared import Window, sparse_matrix

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class AmgSolver:
    """With volumes M and stiffness S, (1 − Δ + p)⁻¹ is ((1 + p) M + S)⁻¹ M. AMG is set up once."""

    def __init__(
        self, grid: Volumes, power: Power, points: np.ndarray, cells: range, comm: Intracomm
    ) -> None:
        self._power = power
        self._volumes, columns, links = _stencil(grid, np.arange(cells.start, cells.stop))
        self._matrices, self._solvers = [], []
        for shift in power.all_shifts:
            rows = np.broadcast_to(columns[0], columns.shape)
            matrix = sparse_matrix(rows.ravel(), columns.ravel(), len(cells), comm)
            diagonal = (1 + shift) * self._volumes + links.sum(axis=0)
            matrix.setValuesCOO(np.vstack([diagonal, -links]).ravel())
            self._matrices.append(matrix)
            options = {} if needs_amg(shift, grid.largest_eigenvalue) else {"pc_type": "jacobi"}
            self._solvers.append(KrylovSolver(matrix, len(grid.shape), options))
        self._solution, self._source = self._matrices[0].createVecs()
        self._interpolate = Interpolation(grid.centres, points, grid.numbers())
        self._window = Window(self._solution, self._interpolate.localise())

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        return self._interpolate(np.array([self._field(each) for each in noise]))

    def transpose(self, values: np.ndarray) -> np.ndarray:
        """For this rank's cells, from all ranks' points. The power times M⁻¹ is symmetric."""
        noise = np.empty((len(values), self._volumes.size))
        for row, each in enumerate(self._interpolate.transpose(values)):
            self._window.add_up(each, self._source)
            noise[row] = self._apply_power(self._source.array_r / self._volumes)
        return noise * np.sqrt(self._volumes)

    def close(self) -> None:
        self._window.close()
        for solver in self._solvers:
            solver.close()
        for each in (*self._matrices, self._solution, self._source):
            each.destroy()

    def _field(self, noise: np.ndarray) -> np.ndarray:
        values = self._apply_power(noise / np.sqrt(self._volumes))
        self._solution.array_w[:] = values
        return self._window.read(self._solution)

    def _apply_power(self, values: np.ndarray) -> np.ndarray:
        if self._power.shifts.size:
            terms = zip(self._power.weights, self._solvers, strict=False)
            values = np.asarray(sum(w * self._solve(solver, values) for w, solver in terms))
        for _ in range(self._power.whole):
            values = self._solve(self._solvers[-1], values)
        return values

    def _solve(self, solver: KrylovSolver, values: np.ndarray) -> np.ndarray:
        self._source.array_w[:] = self._volumes * values
        solver.solve(self._source, self._solution)
        return np.array(self._solution.array_r)


def _stencil(grid: Volumes, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Volumes; the cells and their neighbours, or −1 at a wall; and the conductances to those."""
    axes = list(zip(grid.indices(cells), grid.widths, grid.numbers(), strict=True))
    volumes = np.prod([widths[index] for index, widths, _ in axes], axis=0)
    columns, links = [cells], []
    for index, widths, numbers in axes:
        for step in (-1, 1):
            other = np.clip(index + step, 0, len(widths) - 1)
            inside = other != index
            columns.append(np.where(inside, cells + numbers[other] - numbers[index], -1))
            links.append(inside * 2 * volumes / widths[index] / (widths[index] + widths[other]))
    return volumes, np.array(columns), np.array(links)

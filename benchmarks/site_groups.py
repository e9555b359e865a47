"""A site's solve with PETSc: its multigrid on the mesh's refinements, beside BoomerAMG.

Run it with `mpiexec -n RANKS python`. Times are for set-up and solve, on the slowest rank.
"""

import functools

import numpy as np
from common import CASE_1, least_time, model_of, show
from mpi4py import MPI

from mlmc_hpc.machine import firedrake
from mlmc_hpc.meshes.part import Part
from mlmc_hpc.models.darcy.site.aquifer import Aquifer, Coefficients, Properties
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.models.darcy.site.solvers import Petsc, make_solver
from mlmc_hpc.noise import sample_inputs
from mlmc_hpc.results.text import duration

SIZES = {2: (8, 6), 3: (4, 3)}  # cells, level
FIELDS = {
    "σ² = 1": [],
    "σ² = 8": ["field.variance=8"],
    "and rough": ["field.variance=8", f"field.length={1 / 64}"],
}
COMM = MPI.COMM_WORLD


def rows(dimension: int, cells: int, level: int) -> list[list[str]]:
    mesh = "model.element=rt0", f"model.dimension={dimension}", f"model.cells={cells}"
    site = model_of(CASE_1, *mesh).site
    elements = Elements(site, Part(site.hierarchy, level, COMM.rank, COMM.size))
    solvers = [make_solver(elements, Petsc(COMM, {}, geometric)) for geometric in (False, True)]
    properties, found = Properties(elements), []
    for name, settings in FIELDS.items():
        field = model_of(CASE_1, *mesh, *settings).site.fields["field"]
        sampler = field.build(level, [elements.part.centres], None)
        log_k = next(sampler.sample(sample_inputs(1, level, 0, 1, sampler.inputs)))
        aquifer = Aquifer(properties, Coefficients(log_k, None, np.zeros((1, 0))))
        k, source = np.exp(log_k), aquifer.source(with_wells=False)
        solves = [functools.partial(each.solve, k, source) for each in solvers]
        amg, own = (COMM.allreduce(least_time(each, 2), MPI.MAX) for each in solves)
        size = f"{cells << level}{'²³'[dimension - 2]}"
        found.append([size, name, duration(amg), f"{duration(own)} ({amg / own:.1f})"])
    for each in solvers:
        each.close()
    return found


if __name__ == "__main__":
    firedrake.load()
    table = [row for dimension, size in SIZES.items() for row in rows(dimension, *size)]
    if COMM.rank == 0:
        show(["cells", "field", "BoomerAMG", "multigrid"], table)

"""PETSc's multigrid on a site's refinements, against SciPy's direct solver on the whole mesh."""

import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.firedrake

PROGRAM = f"""
import sys
sys.path.insert(0, {str(ROOT)!r})

from mlmc_hpc.machine import firedrake
firedrake.load()

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

from mlmc_hpc.meshes.part import Part
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.models.darcy.site.solvers import Petsc, make_solver, petsc_solver_name
from mlmc_hpc.solvers import ConvergenceError, shared_multigrid
from tests.sites.test_multigrid import ENDS, box, site_of

comm = MPI.COMM_WORLD
for element in ("p1", "rt0"):
    # With one square, a rank has no cells of level 0. The last two end in AMG.
    for model, level, largest, most in (
        (box([1, 1], None, element), 4, 2, 14),
        (box([3, 2], None, element), 4, 100, 17),
        (box([2, 2, 1], [2, 2, 1], element, ["north"]), 3, 200, 24),
        (site_of(dict(mesh="layers2d.msh", element=element), ENDS), 2, 0, 17),
        (box([2, 2, 2], None, element), 2, 0, 24),
    ):
        site = model.site
        shared_multigrid.LARGEST_COARSEST[site.hierarchy.dimension] = largest
        whole = Elements(site, Part(site.hierarchy, level))
        own = Elements(site, Part(site.hierarchy, level, comm.rank, comm.size))
        solver = make_solver(own, Petsc(comm, dict(ksp_type="fcg", ksp_max_it=most), True))
        assert solver.krylov.describe() == petsc_solver_name("fcg + hypre boomeramg", True)

        rng = np.random.default_rng(0)
        cells, places = slice(own.part.start, own.part.stop), np.searchsorted(whole.keys, own.keys)
        copies = comm.allreduce(np.bincount(places, minlength=whole.keys.size))
        centres = whole.part.centres - whole.part.centres.mean(axis=0)
        for mean in (0, np.nan, -45):
            waves = np.cos(centres / centres.std() @ rng.standard_normal(centres.shape[1]))
            k, source = np.exp(mean + 2 * waves), rng.standard_normal(whole.keys.size)
            given = k[None, cells], (source / copies)[None, places]
            if np.isnan(mean):
                with pytest.raises(ConvergenceError):
                    solver.solve(*given)
                continue
            exact = spsolve(whole.system.matrix(k), source)
            error = abs(solver.solve(*given)[0] - exact[places]).max()
            assert error < 1e-8 * abs(exact).max()
        solver.close()
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_it_solves_in_few_iterations_in_any_units_and_after_a_failure(box, ranks):
    box.write("script.py", PROGRAM)
    box.launch([sys.executable, "-m", "mpi4py", "script.py"], ranks).wait().expect(0)

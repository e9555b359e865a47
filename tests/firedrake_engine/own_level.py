"""A program with its own Firedrake levels, on an SPDE field that its ranks share."""

from mpi4py import MPI  # isort: skip
import firedrake as fd

import mlmc_hpc as mh

FIELD = mh.RandomField([0, 0], [1, 1], 8, covariance="matern", nu=1, length=0.3, sampler="spde")


class Membrane:
    def __init__(self, level, comm):
        mesh = fd.UnitSquareMesh(8 << level, 8 << level, comm=comm)
        space = fd.FunctionSpace(mesh, "P", 1)
        self.points = mesh.coordinates.dat.data_ro  # this rank's own
        self.k, self.u, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
        form = self.k * fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx
        edge = fd.DirichletBC(space, 0, "on_boundary")
        problem = fd.LinearVariationalProblem(form, v * fd.dx, self.u, edge)
        amg = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
        self.solver = fd.LinearVariationalSolver(problem, solver_parameters=amg)

    def __call__(self, k):  # of shape (1, points)
        self.k.dat.data[:] = k[0]
        self.solver.solve()
        return {"sag": [fd.assemble(self.u * fd.dx)]}


class Pair(mh.Level):
    def __init__(self, level, comm):
        self.parts = [Membrane(n, comm) for n in (level, level - 1) if n >= 0]
        self.sampler = FIELD.build(level, [part.points for part in self.parts], comm)
        self.inputs, self.local_inputs = self.sampler.inputs, self.sampler.local_inputs

    def evaluate(self, xi):
        return self.parts[0](next(self.sampler.sample(xi)))

    def evaluate_pair(self, xi):  # the sampler yields the fine field, then its partner
        return tuple(part(k) for part, k in zip(self.parts, self.sampler.sample(xi), strict=True))

    def close(self):
        self.sampler.close()


class Membranes(mh.Model):
    parallel, resolved_level = True, FIELD.resolved_level

    def build(self, level, comm):
        return Pair(level, comm or MPI.COMM_SELF)


alone, shared = (
    mh.estimate(Membranes(), samples=[40, 10, 8], ranks_per_sample=[ranks]) for ranks in (1, 2)
)
assert abs(alone["sag"].mean - shared["sag"].mean) < 1e-8

"""A cantilever of lognormal stiffness, which sags under its own weight."""

import firedrake as fd

import mlmc_hpc as mh

POISSON, WEIGHT = 0.3, fd.Constant([0, 0, -0.001])


def mesh(level, comm):
    return fd.BoxMesh(6 << level, 2 << level, 2 << level, 3, 1, 1, comm=comm)


def problem(level, mesh, young):
    space = fd.VectorFunctionSpace(mesh, "P", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    strain = fd.sym(fd.grad(u))
    dilation = POISSON / (1 - 2 * POISSON) * fd.tr(strain) * fd.Identity(3)
    stress = young / (1 + POISSON) * (strain + dilation)
    residual = (fd.inner(stress, fd.grad(v)) - fd.dot(WEIGHT, v)) * fd.dx
    clamp = fd.DirichletBC(space, 0, 1)
    quantities = {"tip": (u[2], [3, 0.5, 0.5]), "compliance": fd.dot(WEIGHT, u) * fd.dx}
    return residual == 0, u, clamp, quantities


young = mh.RandomField(
    [0, 0, 0], [3, 1, 1], [6, 2, 2], covariance="gaussian", variance=0.1, length=1, terms=[32]
)
model = mh.FiredrakeModel(mesh, problem, {"young": young})

"""Aristoff and Bangerth's benchmark for the Bayesian inversion of a coefficient.

−∇·(a∇u) = 10 on the unit square and u = 0 on its boundary, with Q1 elements. The coefficient is
θ[i + 8j] on the square (i, j) of an 8 × 8 grid, and z is u on a 13 × 13 grid of points. The mesh of
32 × 32 squares defines the posterior; the two coarser ones only speed up the sampling.
"""

import firedrake as fd
import numpy as np

import mlmc_hpc as mh

SENSORS = [(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)]
SQUARES = [((i + 0.5) / 8, (j + 0.5) / 8) for j in range(8) for i in range(8)]


def mesh(level, comm):
    return fd.UnitSquareMesh(8 << level, 8 << level, quadrilateral=True, comm=comm)


def coefficient(xi, x):
    # The prior exp(−(ln θ)² / 8) is a density in θ, which moves the mean of ln θ from 0 to 4.
    theta = np.exp(4 + 2 * xi)
    i, j = (8 * x.T).astype(int)
    return theta.take(i + 8 * j, axis=1)


def problem(level, mesh, a):
    space = fd.FunctionSpace(mesh, "Q", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    residual = (a * fd.inner(fd.grad(u), fd.grad(v)) - 10 * v) * fd.dx
    edge = fd.DirichletBC(space, 0, "on_boundary")
    return residual == 0, u, edge, {"z": (u, SENSORS), "theta": (a, SQUARES)}


model = mh.FiredrakeModel(mesh, problem, {"a": coefficient}, inputs=64, levels=3)

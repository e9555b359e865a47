"""Scalar problems on the unit square, as a user would write them, for form_speed.py."""

import firedrake as fd
import numpy as np

CELLS = (32, 100, 315)  # per side, for about 1,000, 10,000 and 100,000 unknowns
STEPS = 20


def mesh(level, comm):
    return fd.UnitSquareMesh(CELLS[level], CELLS[level], comm=comm)


def coefficient(xi, x):
    """Cheap, since the plain loop is not charged for it."""
    return np.exp(xi @ (x.T - 0.5))


def diffusion(level, mesh, k, wind=None, power=0):
    space = fd.FunctionSpace(mesh, "P", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    residual = (k * (1 + u**power) if power else k) * fd.dot(fd.grad(u), fd.grad(v)) * fd.dx
    if wind:
        residual += fd.dot(fd.Constant(wind), fd.grad(u)) * v * fd.dx
    walls = [fd.DirichletBC(space, 1, 1), fd.DirichletBC(space, 0, 2)]
    return residual == 0, u, walls, {"content": u * fd.dx}


def advection(level, mesh, k):
    return diffusion(level, mesh, k, wind=(20, 5))


def squared(level, mesh, k):
    """Not linear in k, and so not batched."""
    return diffusion(level, mesh, k**2)


def nonlinear(level, mesh, k):
    return diffusion(level, mesh, k, power=2)


def heat(level, mesh, k, watched=False):
    equation, u, walls, quantities = diffusion(level, mesh, k)
    old, series = fd.Function(u.function_space()), []
    change = (u - old) / 0.01 * equation.lhs.arguments()[0] * fd.dx

    def steps(solve):
        series.clear()
        for _ in range(STEPS):
            old.assign(u)
            solve()
            if watched:
                series.append(fd.assemble(u * fd.dx))

    quantities = {"series": lambda: series} if watched else quantities
    return equation.lhs + change == 0, u, walls, quantities, steps


def watched_heat(level, mesh, k):
    return heat(level, mesh, k, watched=True)

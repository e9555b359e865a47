"""A user's own flow problem on a Gmsh mesh of 200 by 100 metres, for form_speed.py."""

from pathlib import Path

import firedrake as fd
import numpy as np

import mlmc_hpc as mh

FILE = Path(__file__).parent.parent / "tests/meshes/files/layers2d.msh"
INLET, OUTLET, CORNER = 1, 2, (500_000, 4_000_000)
WAVES = np.random.default_rng(0).standard_normal((2, 16)) / 40


def mesh(level, comm):
    return fd.MeshHierarchy(fd.Mesh(str(FILE), comm=comm), level)[-1]


def coefficient(xi, x):
    return np.exp(xi @ np.cos((x - CORNER) @ WAVES).T / 3)


def problem(level, mesh, k):
    space = fd.FunctionSpace(mesh, "P", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    heads = [fd.DirichletBC(space, 1, INLET), fd.DirichletBC(space, 0, OUTLET)]
    outflow = -k * u.dx(0) / 200 * fd.dx
    return k * fd.dot(fd.grad(u), fd.grad(v)) * fd.dx == 0, u, heads, {"outflow": outflow}


model = mh.FiredrakeModel(mesh, problem, {"k": coefficient}, inputs=16)

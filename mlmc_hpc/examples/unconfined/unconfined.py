"""Rain on an unconfined aquifer between two rivers, in metres and days.

With Dupuit's assumption the water table h obeys −∇·(k (h − b) ∇h) = N, over a base b.
"""

import firedrake as fd

import mlmc_hpc as mh

LENGTH, WIDTH = 1000, 500
RAIN, LEFT_RIVER, RIGHT_RIVER = 1e-3, 20, 15
WELLS = {"points": [[250, 125], [500, 375], [750, 250]], "values": [4, 9, 2.5]}  # measured k


def mesh(level, comm):
    return fd.RectangleMesh(8 << level, 4 << level, LENGTH, WIDTH, comm=comm)


def problem(level, mesh, k, slope=0.004):
    space, x = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)[0]
    h, v = fd.Function(space), fd.TestFunction(space)
    h.interpolate(LEFT_RIVER + (RIGHT_RIVER - LEFT_RIVER) * x / LENGTH)  # Newton's first guess
    thickness = h - fd.Constant(slope) * (LENGTH - x)
    flow = -k * thickness * fd.grad(h)
    residual = (fd.dot(flow, fd.grad(v)) + RAIN * v) * fd.dx
    rivers = [fd.DirichletBC(space, LEFT_RIVER, 1), fd.DirichletBC(space, RIGHT_RIVER, 2)]
    quantities = {
        "mean_thickness": thickness / (LENGTH * WIDTH) * fd.dx,
        "water_table": (h, [LENGTH / 2, WIDTH / 2]),
        # Into the right river: the residual for v = x / LENGTH, which is 1 there and 0 on the left.
        "baseflow": (flow[0] + RAIN * x) / LENGTH * fd.dx,
    }
    return residual == 0, h, rivers, quantities


k = mh.RandomField(
    [0, 0], [LENGTH, WIDTH], [8, 4], covariance="matern", nu=1.5, mean=1.5, variance=0.5,
    length=250, conditioning=WELLS,
)  # fmt: skip
model = mh.FiredrakeModel(mesh, problem, {"k": k})

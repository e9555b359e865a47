"""A solute that enters a random flow from the left, in metres and days.

Its concentration obeys ∂c/∂t + q·∇c = D ∇²c. The velocity q = (∂ψ/∂y, −∂ψ/∂x) comes from a stream
function ψ, and so conserves water in every sample.
"""

import firedrake as fd

import mlmc_hpc as mh

LENGTH, WIDTH, WELL = 300, 100, [100, 50]
SPEED, DISPERSION = 1, 10


def mesh(level, comm):
    return fd.RectangleMesh(12 << level, 4 << level, LENGTH, WIDTH, comm=comm)


def problem(level, mesh, eddies, days=100, source_width=25):
    space, y = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)[1]
    c, old, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    psi = SPEED * y + 4 * y * (WIDTH - y) / WIDTH**2 * eddies  # nothing crosses the sides
    velocity = fd.as_vector([psi.dx(1), -psi.dx(0)])
    count, middle = 8 << level, (c + old) / 2  # Crank and Nicolson's steps
    change = (c - old) / fd.Constant(days / count) + fd.dot(velocity, fd.grad(middle))
    residual = (change * v + DISPERSION * fd.dot(fd.grad(middle), fd.grad(v))) * fd.dx
    source = fd.DirichletBC(space, fd.exp(-(((y - WIDTH / 2) / fd.Constant(source_width)) ** 2)), 1)
    source.apply(c)

    def steps(solve):
        for _ in range(count):
            old.assign(c)
            solve()

    return residual == 0, c, source, {"at_well": (c, WELL), "mass": c * fd.dx}, steps


eddies = mh.RandomField(
    [0, 0], [LENGTH, WIDTH], [12, 4], distribution="normal", covariance="matern", nu=2.5,
    variance=100, length=50,
)  # fmt: skip
model = mh.FiredrakeModel(mesh, problem, {"eddies": eddies}, continuous=["eddies"])

"""The SPDE sampler with AMG: time and memory per rank as the grid grows. Needs Firedrake."""

import json
import resource
import sys
import time

import numpy as np
from common import measure, show

# Dimension, ν, cells per side on level 0, and levels. With its padding, the last has 10⁶ unknowns.
CASES = [(2, 1.0, 10, (4, 5, 6)), (3, 0.5, 7, (1, 2, 3))]
LENGTH, SAMPLES = 0.3, 3


def one_case(dimension: int, nu: float, cells: int, level: int) -> None:
    from mlmc_hpc.fields.covariance import Covariance
    from mlmc_hpc.fields.lattice import Lattice
    from mlmc_hpc.fields.spde.field import Spde
    from mlmc_hpc.machine import firedrake
    from mlmc_hpc.noise import partial_inputs

    comm = firedrake.load().COMM_WORLD
    lattice = Lattice(np.zeros(dimension), np.ones(dimension), (cells,) * dimension)
    field = Spde(Covariance("matern", 1, (LENGTH,) * dimension, nu), lattice, always_amg=True)

    def seconds_and_iterations(level: int) -> tuple[float, int]:
        axis = (np.arange(cells << level) + 0.5) / (cells << level)
        axes = [np.array_split(axis, comm.size)[comm.rank], *[axis] * (dimension - 1)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, dimension)
        sampler, times = field.build(level, [points], comm), []
        mine = sampler.local_inputs or [range(sampler.inputs)]
        for index in range(SAMPLES + 1):
            began = time.perf_counter()
            next(sampler.sample(partial_inputs(1, level, index, index + 1, sampler.inputs, mine)))
            times.append(time.perf_counter() - began)
        return min(times), sampler._solvers[0]._solvers[-1]._ksp.getIterationNumber()

    seconds_and_iterations(0)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, iterations = max(comm.allgather(seconds_and_iterations(level)))
    grown = max(comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before))
    if comm.rank == 0:
        print(json.dumps([field.size(level), iterations, seconds, 1024 * grown]))


def row(dimension: int, nu: float, cells: int, level: int, ranks: int) -> list[object]:
    command = [sys.executable, __file__, json.dumps([dimension, nu, cells, level])]
    unknowns, iterations, seconds, memory = measure(command, ranks).answer
    share = unknowns / ranks
    totals = [f"{seconds:.3f} s", f"{memory / 2**20:.0f} MiB"]
    each = [f"{1e6 * seconds / share:.2f} us", f"{memory / share:.0f} B"]
    return [dimension, ranks, f"{unknowns:,}", iterations, *totals, *each]


if __name__ == "__main__" and sys.argv[1:]:
    one_case(*json.loads(sys.argv[1]))
elif __name__ == "__main__":
    rows = [row(*case, n, ranks) for *case, levels in CASES for ranks in (1, 2) for n in levels]
    header = [
        "d",
        "ranks",
        "unknowns",
        "iterations",
        "per field",
        "per rank",
        "time / own unknown",
        "memory / own unknown",
    ]
    show(header, rows)

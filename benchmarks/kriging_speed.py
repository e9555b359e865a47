"""Processor time to build and to sample a conditioned field.

It uses the field of drivers/site.toml, on as many points as its level 5 has cells.
"""

import time
from pathlib import Path

import numpy as np

import mlmc_hpc as mh

LOWER, UPPER, CELLS, LEVEL = np.array([605000, 3572000]), np.array([621000, 3592000]), [16, 20], 5
WELLS = {
    "file": Path(__file__).parents[1] / "drivers" / "site-wells.csv",
    "coordinates": ["easting", "northing"],
    "column": "T (m2/s)",
    "scale": "raw",
    "kriging": "ordinary",
    "fit": ["variance", "length"],
}


def centroids(level):
    cells = np.multiply(CELLS, 2**level)
    corners = np.indices(cells).reshape(2, -1).T[:, None]
    return (
        LOWER + (UPPER - LOWER) * (corners + np.array([[1, 2], [2, 1]]) / 3).reshape(-1, 2) / cells
    )


def least_time(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def measure(level=LEVEL):
    field = mh.RandomField(LOWER, UPPER, CELLS, covariance="matern", nu=1.5, conditioning=WELLS)
    points = [centroids(level), centroids(level - 1)]
    building, sampler = least_time(lambda: field.build(level, points))
    xi = np.random.default_rng(0).standard_normal((1, sampler.inputs))
    sampling, values = least_time(lambda: list(sampler.sample(xi)))
    print(f"{len(points[0]):,} points: {building:.3f} s to build, {sampling:.4f} s for a pair")
    return values


if __name__ == "__main__":
    measure()

"""Writes the wells and the recharge of the example `wellhead`. They are no measurements."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

MEAN, VARIANCE, LENGTH = np.log(400), 0.8, 600  # of ln T, with a Matérn covariance of ν = 3/2
LOWER, UPPER = np.array([492000, 5412000]), np.array([496000, 5415000])
CELL = 100

rng, here = np.random.default_rng(24), Path(__file__).parent
points = np.vstack([[494830, 5413420], rng.uniform(LOWER + 100, UPPER - 100, (23, 2))]).round()
z = 3**0.5 * cdist(points, points) / LENGTH
covariance = VARIANCE * (1 + z) * np.exp(-z)
values = np.exp(MEAN + np.linalg.cholesky(covariance) @ rng.standard_normal(len(points)))
lines = ["SYNTHETIC wells made by make_wellhead_data.py", "well,easting,northing,T (m2/d)"]
lines += [f"B{n + 1},{x:.0f},{y:.0f},{values[n]:.0f}" for n, (x, y) in enumerate(points)]
(here / "wellhead-wells.csv").write_text("\n".join(lines) + "\n")

# In mm a year: more on the hills in the west, and less under a town.
columns, rows = (UPPER - LOWER) // CELL
x, y = np.meshgrid((np.arange(columns) + 0.5) * CELL, (np.arange(rows)[::-1] + 0.5) * CELL)
recharge = 220 - x / 40 - 90 * np.exp(-((x - 2400) ** 2 + (y - 2300) ** 2) / 500**2)
header = (
    f"ncols {columns}\nnrows {rows}\nxllcorner {LOWER[0]}\nyllcorner {LOWER[1]}\ncellsize {CELL}"
)
np.savetxt(here / "wellhead-recharge.asc", recharge, "%.0f", header=header, comments="")

"""Writes site-wells.csv: 38 synthetic wells, drawn from a known field. They are no measurements."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

MEAN, VARIANCE, LENGTH = -12.0, 3.0, 2500  # of ln T, with a Matérn covariance of ν = 3/2
LOWER, UPPER = np.array([605000, 3572000]), np.array([621000, 3592000])

rng = np.random.default_rng(38)
# Most are drilled around the repository.
inner = (LOWER + UPPER) / 2 + rng.uniform(-3200, 3200, (24, 2))
points = np.vstack([inner, rng.uniform(LOWER, UPPER, (14, 2))]).round()
z = 3**0.5 * cdist(points, points) / LENGTH
covariance = VARIANCE * (1 + z) * np.exp(-z)
values = np.exp(MEAN + np.linalg.cholesky(covariance) @ rng.standard_normal(len(points)))

lines = ["SYNTHETIC wells made by make_site_wells.py", "well,easting,northing,T (m2/s)"]
lines += [f"S{n + 1},{x:.0f},{y:.0f},{values[n]:.3g}" for n, (x, y) in enumerate(points)]
Path(__file__).with_name("site-wells.csv").write_text("\n".join(lines) + "\n")

"""Collocation's stated errors against the truth, on smooth, kinked and discontinuous functions.

    python benchmarks/collocation_accuracy.py [RUNS [FIRST_SEED [FAMILY ...]]]

Each run draws a function, its number of inputs (1 to 100), their decay (none to j⁻³), and a
tolerance from 10⁻¹ to 10⁻⁵ of its standard deviation.
"""

import sys
import warnings

import numpy as np
from known_integrals import FAMILIES, draw

import mlmc_hpc as mh

MAX_POINTS = 3000


def run(family, seed):
    """Whether it converged, and its true error over the tolerance and over the stated bound."""
    model, mean = draw(family, seed)
    rng, level = np.random.default_rng(seed), model.build(0, None)
    spread = level.evaluate(rng.standard_normal((2000, level.inputs)))["q"].std()
    tolerance = spread * 10 ** -rng.uniform(1, 5)
    result = mh.estimate(
        model, method="collocation", tolerance=tolerance, seed=seed, max_points=MAX_POINTS
    )
    error = abs(result["q"].mean - mean)
    return result.converged, error / tolerance, error / (result["q"].error_bound + 1e-12)


def main(runs="40", first="200", *families):
    warnings.simplefilter("ignore")
    print("family         converged  of those: over tolerance  worst   others: over bound  worst")
    for family in families or FAMILIES:
        found = np.array([run(family, int(first) + n) for n in range(int(runs))])
        done, others = found[found[:, 0] == 1, 1], found[found[:, 0] == 0, 2]
        print(
            f"{family:15}{len(done):4} / {runs:3}{(done > 1).sum():25}{done.max(initial=0):7.2f}"
            f"{(others > 1).sum():21}{others.max(initial=0):7.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

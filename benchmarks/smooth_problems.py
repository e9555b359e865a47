"""Collocation and interlaced nets against lattice rules, on flow in one dimension.

    python benchmarks/smooth_problems.py [rates] [grids] [limits]

Costs are the work that the model declares, with every pilot, probe and check.
"""

import sys
import warnings

import numpy as np

import mlmc_hpc as mh


def uniform(decay, terms=64):
    return {
        "distribution": "uniform",
        "mean": 1,
        "amplitude": 0.8,
        "decay": decay,
        "terms": [terms],
    }


def lognormal(variance, length, covariance="gaussian", terms=16):
    return {"covariance": covariance, "variance": variance, "length": length, "terms": [terms]}


GRIDS = {
    "uniform, decay 3": (uniform(3), [1e-4, 1e-6]),
    "uniform, decay 2": (uniform(2), [1e-3, 1e-5, 1e-7]),
    "Gaussian, variance 0.25, length 0.5": (lognormal(0.25, 0.5), [1e-2, 1e-4]),
    "Gaussian, variance 1, length 0.3": (lognormal(1, 0.3), [1e-2, 1e-3, 1e-5]),
}
LIMITS = {
    "uniform, decay 1.2": (uniform(1.2), [1e-5]),
    "Gaussian, variance 1, length 0.1": (lognormal(1, 0.1), [1e-3]),
    "exponential, variance 1, length 0.3": (lognormal(1, 0.3, "exponential", 64), [1e-3]),
}


def flow(field, cells=8, **estimator):
    model = {"kind": "darcy", "dimension": 1, "cells": cells}
    keys = {"model": model, "field": field, "quantities": {"outflow": {"kind": "outflow"}}}
    return mh.Study({"seed": 1, **keys, "estimator": estimator})


def work(result):
    return sum(each.samples * each.cost for each in (*result.levels, *result.probes))


def true_errors(field, points, bits, truth, seeds):
    """The root mean square error of 16 randomisations with 2^bits points each."""
    study = flow(field, 32, method="qmc", points=points, samples=[16 << bits])
    means = [study.with_keys({"seed": seed}).run()["outflow"].mean for seed in range(seeds)]
    return np.sqrt(np.mean((np.array(means) - truth) ** 2))


def exact_outflow(field):
    """On 32 cells, to 10⁻¹⁰ for a decay of 3 or more."""
    tolerance = 1e-10 if field["decay"] >= 3 else 1e-8
    return flow(field, 32, method="collocation", tolerance=tolerance, max_level=0).run()["outflow"]


def rates(bits=(4, 6, 8, 10, 12), seeds=8):
    print(f"True errors on 32 cells, with 32 terms and 2^{bits} points")
    for decay in (2, 3, 4):
        truth = exact_outflow(field := uniform(decay, 32))
        print(f"decay {decay}: collocation gives {truth.mean:.12f} ± {truth.std_error:.0e}")
        for points in ("lattice", "sobol", "interlaced"):
            errors = [true_errors(field, points, each, truth.mean, seeds) for each in bits]
            slope = np.polyfit(bits, np.log2(errors), 1)[0]
            print(f"  {points:11}", *(f"{each:.1e}" for each in errors), f" N^{slope:.2f}")


def compare(problems, **ours):
    print(f"{'field':37}tolerance  lattice  {ours.get('points') or ours['method']}  gain  gap")
    for name, (field, tolerances) in problems.items():
        for tolerance in tolerances:
            theirs, found = (
                flow(field, tolerance=tolerance, max_level=12, **keys).run()
                for keys in ({"method": "mlqmc"}, ours)
            )
            gap = abs(found["outflow"].mean - theirs["outflow"].mean) / tolerance
            note = "" if found.converged and theirs.converged else "  not converged"
            print(
                f"{name:37}{tolerance:9.0e}{work(theirs):9.1e}{work(found):12.1e}"
                f"{work(theirs) / work(found):7.2g}{gap:5.1f}{note}",
                flush=True,
            )


PARTS = {
    "rates": rates,
    "grids": lambda: compare(GRIDS, method="collocation"),
    "limits": lambda: compare(LIMITS, method="collocation"),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()

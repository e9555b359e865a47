"""Subset simulation against known probabilities, plain sampling, one level alone and OpenTURNS.

Arguments: the parts to run (references, misleading, site, openturns), and perhaps a number of
seeds. Costs are in declared work. The last part needs `pip install openturns`.
"""

import math
import sys
import time
import warnings

import numpy as np
import rare_models
from common import show
from rare_models import RareEvent

import mlmc_hpc as mh

TOLERANCE = 0.1
SITE = {
    "model": {
        "kind": "darcy",
        "problem": "site",
        "lower": [0, 0],
        "upper": [800, 400],
        "cells": [8, 4],
        "porosity": 0.2,
        "thickness": 30,
    },
    "boundaries": {"west": {"head": 42}, "east": {"head": 40}},
    "wells": {"pump": {"at": [410, 340], "rate": -10, "rate_std": 2}},
    "field": {"covariance": "matern", "nu": 1.5, "length": 200, "mean": 4.6},
    "quantities": {"days": {"kind": "travel_time", "at": [110, 130], "max_time": 1e6}},
    "statistics": {"p": {"kind": "exceedance", "of": "days", "threshold": 1800, "below": True}},
    "estimator": {"method": "subset", "relative_tolerance": TOLERANCE},
}


def root_mean_square(values) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def accuracy(events: dict[str, RareEvent], seeds: int) -> None:
    """Plain sampling has the same tolerance, on the finest level that the runs usually took."""
    rows = []
    for name, event in events.items():
        results = [event.run(relative_tolerance=TOLERANCE, seed=seed) for seed in range(seeds)]
        found = [each["p"] for each in results]
        errors = np.array([each.mean / event.probability - 1 for each in found])
        covered = [abs(each.mean - event.probability) <= each.error_bound for each in found]
        work = np.mean([each.details["work"] for each in results])
        finest = round(np.median([each.levels[-1].level for each in results]))
        plain = (1 / event.probability - 1) / TOLERANCE**2 * event.model.work(finest)
        rows.append(
            [
                name,
                f"{event.probability:.3g}",
                f"{root_mean_square(errors):.3f}",
                f"{root_mean_square([each.rmse / each.mean for each in found]):.3f}",
                f"{errors.mean():+.3f}",
                f"{np.mean(covered):.0%}",
                f"{sum(each.converged for each in results)}/{seeds}",
                sum(bool(each.warnings) for each in results),
                f"{work:.3g}",
                f"{plain / work:,.0f}",
            ]
        )
    header = ["event", "probability", "true rmse", "stated", "mean error", "covered", "converged"]
    show([*header, "warned", "work", "saving"], rows)


def site(seeds: int) -> None:
    """One level alone is told the level and the standard error, and pays nothing for the bias."""
    study, rows = mh.Study(SITE), []
    for seed in range(seeds):
        result = study.with_keys({"seed": seed}).run()
        found, finest = result["p"], result.levels[-1].level
        goal = {"estimator.relative_tolerance": found.std_error / found.mean}
        levels = {"estimator.min_level": finest, "estimator.max_level": finest}
        alone = study.with_keys({"seed": seed} | goal | levels).run()
        # It overshoots that error a little, and is not charged for it.
        needed = alone.details["work"] * min(_relative(alone) / _relative(result), 1) ** 2
        rows.append(
            [
                seed,
                f"{found.mean:.3g} ± {found.rmse:.2g}",
                ", ".join(f"{e['level']}: {e['solves']:,}" for e in result.details["levels"]),
                f"{alone['p'].mean:.3g} ± {alone['p'].std_error:.2g}",
                f"{alone.details['levels'][0]['solves']:,}",
                f"{needed / result.details['work']:.1f}",
                f"{needed / alone.details['work'] * alone.core_seconds / result.core_seconds:.1f}",
            ]
        )
    header = ["seed", "multilevel", "solves by level", "finest alone", "solves"]
    show([*header, "saving in work", "in time"], rows)


def _relative(result: mh.Result) -> float:
    return result["p"].std_error / result["p"].mean


def beside_openturns(seeds: int) -> None:
    """Its SubsetSampling with default settings and 10,000 samples a stage, on the finest level."""
    rows = []
    for name, event in rare_models.references().items():
        for library, run in (("mlmc_hpc", _ours), ("OpenTURNS", _theirs)):
            began = time.process_time()
            means, stated, work = np.transpose([run(event, seed) for seed in range(seeds)])
            seconds = (time.process_time() - began) / seeds
            error = root_mean_square(means / event.probability - 1)
            scale = (error / TOLERANCE) ** 2
            figures = f"{error:.3f}", f"{root_mean_square(stated):.3f}", f"{work.mean():.3g}"
            scaled = f"{scale * work.mean():.3g}", f"{scale * seconds:.2g}"
            rows.append([name, library, *figures, *scaled])
    show(["event", "library", "true rmse", "stated", "work", "work for 10%", "s for 10%"], rows)


def _ours(event: RareEvent, seed: int) -> tuple[float, float, float]:
    result = event.run(relative_tolerance=TOLERANCE, seed=seed)
    return result["p"].mean, result["p"].rmse / result["p"].mean, result.details["work"]


def _theirs(event: RareEvent, seed: int) -> tuple[float, float, float]:
    import openturns as ot

    finest, solves = event.model.levels - 1, []
    level = event.model.build(finest, None)

    def solve(x):
        solves.append(len(x))
        return level.evaluate(np.array(x))["q"][:, None]

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(level.inputs, 1, func_sample=solve)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(level.inputs)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), event.threshold))
    algorithm.setBlockSize(1000)
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    found = algorithm.getResult()
    work = math.fsum(solves) * event.model.work(finest)
    return found.getProbabilityEstimate(), found.getCoefficientOfVariation(), work


def main() -> None:
    warnings.simplefilter("ignore")
    seeds = next((int(word) for word in sys.argv[1:] if word.isdigit()), None)
    references = rare_models.references() | {"the sum at 1e-6": rare_models.linear(1e-6)}
    parts = {
        "references": lambda: accuracy(references, seeds or 100),
        "misleading": lambda: accuracy(rare_models.made_to_mislead(), seeds or 30),
        "site": lambda: site(seeds or 1),
        "openturns": lambda: beside_openturns(seeds or 10),
    }
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or ["references"]:
        parts[name]()


if __name__ == "__main__":
    main()

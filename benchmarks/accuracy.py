"""The true error of adaptive runs over many seeds, on Darcy problems whose answer is known."""

import sys
import warnings

import numpy as np
from common import CASE_1, show

import mlmc_hpc as mh
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study

CASE_2 = ("field.variance=3", "field.length=0.1")
LOGARITHM = "quantities.outflow.kind=log_outflow"
CENTRE = "quantities.outflow={kind='pressure', at=[0.5, 0.5]}"
PROBLEMS = [
    ("case 1, outflow", (), 0.005, 1.134),
    ("case 1, log outflow", (LOGARITHM,), 0.005, 0),
    ("case 1, head at the centre", (CENTRE,), 0.002, 0.5),
    ("case 2, outflow", CASE_2, 0.02, 1.091),
    ("case 2, log outflow", (*CASE_2, LOGARITHM), 0.02, 0),
]


def row(name: str, changes: tuple[str, ...], tolerance: float, truth: float, seeds: int) -> list:
    model = build_job(read_study(CASE_1, changes), CASE_1.parent).model
    runs = [mh.estimate(model, tolerance=tolerance, seed=seed) for seed in range(seeds)]
    errors = np.array([run["outflow"].mean - truth for run in runs])
    stated = np.array([run["outflow"].rmse for run in runs])
    ratios = [np.sqrt(np.mean(each**2)) / tolerance for each in (errors, stated)]
    levels = [len(run.levels) for run in runs]
    covered = f"{np.mean(abs(errors) <= 2 * stated):.0%}"
    return [name, tolerance, *(f"{x:.2f}" for x in ratios), covered, f"{min(levels)}-{max(levels)}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seeds = int(sys.argv[1]) if sys.argv[1:] else 100
    header = ["", "tolerance", "true RMSE / tol", "stated / tol", "within 2 RMSE", "levels"]
    show(header, [row(*problem, seeds) for problem in PROBLEMS])

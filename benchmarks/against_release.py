"""Whole runs on one core, in turn with those of another checkout, such as one of the last release.

Times are processor times, and each ratio is that of the medians.
"""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import CASE_1, CASE_2, Measured, measure, on_one_core, run, scratch, show

from mlmc_hpc.results.text import duration

CHAINS = """
import json, sys
import numpy as np
import mlmc_hpc as mh

A, y, noise = np.array([[1, 0.5, 0.2], [0.3, -1, 0.4]]), np.array([1, 0.5]), 0.3
simulate = lambda level, x: {"y": x @ A.T + 0.5 / 2**level, "q": x[:, 0] + x[:, 2]}
model = mh.FunctionModel(simulate, inputs=3, vectorized=True, work=lambda level: 2**level)
keys = dict(method="mlmcmc", observations=dict(quantity="y", values=y, noise_std=noise))
found = mh.estimate(model, tolerance=0.08, seed=int(sys.argv[1]), **keys)["q"].mean
truth = [1, 0, 1] @ A.T @ np.linalg.solve(A @ A.T + noise**2 * np.eye(2), y)
print(json.dumps({"quantities": {"error": {"mean": found - truth}}}))
"""


def first_run(seed: int) -> Measured:
    with scratch() as empty:
        usual = os.environ.get("XDG_CACHE_HOME", "")
        os.environ["XDG_CACHE_HOME"] = str(empty)
        measured = run(CASE_1, f"seed={seed}")
        os.environ["XDG_CACHE_HOME"] = usual
    return measured


JOBS: dict[str, Callable[[int], Measured]] = {
    "first": first_run,
    "case2": lambda seed: run(
        CASE_2, f"seed={seed}", "estimator.tolerance=0.002", "estimator.antithetic=true"
    ),
    "site": lambda seed: run(CASE_1.with_name("site.toml"), f"seed={seed}"),
    "chains": lambda seed: measure([sys.executable, "-c", CHAINS, seed]),
}


def warm_up(checkouts: list[Path]) -> None:
    """Compiles the kernels of every solver."""
    for checkout in checkouts:
        os.environ["PYTHONPATH"] = str(checkout)
        run(CASE_2, "estimator.samples=[8, 8, 8, 2, 2]")
        run(CASE_1.with_name("site.toml"), "estimator.samples=[8, 8, 8, 2, 2]")


def row(job: str, checkouts: list[Path], seeds: int) -> list[str]:
    runs: dict[Path, list[Measured]] = {each: [] for each in checkouts}
    for seed in range(1, seeds + 1):
        for checkout in checkouts:
            os.environ["PYTHONPATH"] = str(checkout)
            runs[checkout].append(JOBS[job](seed))
    theirs, ours = (np.median([e.processor_seconds for e in each]) for each in runs.values())
    means = (
        np.mean([next(iter(e.answer["quantities"].values()))["mean"] for e in each])
        for each in runs.values()
    )
    return [
        job,
        duration(theirs),
        duration(ours),
        f"{theirs / ours:.2f}",
        *map("{:.4f}".format, means),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="the other one")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    checkouts = [options.checkout.resolve(), Path(__file__).resolve().parent.parent]
    on_one_core()
    with scratch() as elsewhere:
        os.chdir(elsewhere)  # or Python would find the package in the working directory
        if options.jobs != ["first"]:
            warm_up(checkouts)
        rows = [row(job, checkouts, options.seeds) for job in options.jobs]
    show(["job", "theirs", "ours", "ratio", "their answer", "our answer"], rows)


if __name__ == "__main__":
    main()

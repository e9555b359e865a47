"""The true error and the coverage of adaptive runs over many seeds, on problems with known answers.

Arguments: the parts to run (methods, options, statistics, fields, case2, limits), and --seeds;
--problems and --methods pick rows by name. Develop with another --first-seed, so that no estimator
is fitted to the seeds that judge it.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import known_answers
import numpy as np
from common import show

import mlmc_hpc as mh

SEEDS, SEEDS_IF_CHEAP = 200, 1000
METHODS: dict[str, dict[str, Any]] = {
    "mlmc": {},
    "mlqmc": {"method": "mlqmc"},
    "qmc": {"method": "qmc"},
    "mc": {"method": "mc"},
}
OPTIONS: dict[str, dict[str, Any]] = {
    "mlmc, antithetic": {"antithetic": True},
    "mc, antithetic": {"method": "mc", "antithetic": True},
    "mlqmc, Sobol": {"method": "mlqmc", "points": "sobol"},
    "qmc, Sobol": {"method": "qmc", "points": "sobol"},
    "continuation": {"continuation": True},
    "Richardson": {"richardson": True},
    "confidence": {"confidence": 0.95},
}


class Trial(NamedTuple):
    """Of one seed. Errors are by component, and in tolerances."""

    error: np.ndarray
    bound: np.ndarray
    stated_bias: np.ndarray
    stated_std_error: np.ndarray
    work: float
    alarm: bool


class Outcome(NamedTuple):
    """Over all seeds, for the component with the largest error. Errors are in tolerances."""

    rmse: float
    uncertainty: float  # its standard error
    largest: float  # the root mean square of each run's largest error, wherever that lies
    covered: float  # by the 95% bound; of several components, the least
    bias: float
    stated_bias: float
    stated_std_error: float
    work: float
    alarms: float  # the share of runs that were told of a broken coupling
    seeds: int

    @property
    def trustworthy(self) -> bool:
        allowance = 3 * (0.95 * 0.05 / self.seeds) ** 0.5
        return self.rmse <= 1 + 3 * self.uncertainty and self.covered >= 0.95 - allowance


def distance(points: np.ndarray, values: np.ndarray, truth: Any, norm: str) -> float:
    x = np.linspace(0, 1, 2**13 + 1)
    error = np.interp(x, points, values) - truth(x)
    return np.sqrt(np.mean(error**2) + (norm == "h1") * np.mean((np.diff(error) / x[1]) ** 2))


def trial(problem: known_answers.Problem, keys: dict[str, Any], seed: int) -> Trial:
    model, name, truth, tolerance, statistic, _, norm = problem
    # A bound at 95% is about twice a root mean square error.
    wanted = {name: tolerance * (2 if "confidence" in keys else 1)}
    with warnings.catch_warnings(action="ignore"):
        run = mh.estimate(
            model,
            tolerance=wanted,
            statistics=statistic and {name: statistic},
            seed=seed,
            norm=norm or "l2",
            **keys,
        )
    found = run[name]
    if norm:
        points, _, values = run.solutions[name]
        error = distance(points[:, 0], values, truth, norm)
    else:
        error = found.mean - (truth(found.at) if callable(truth) else truth)
    bound = wanted[name] + 0 * error if "confidence" in keys else found.error_bound
    return Trial(
        *np.reshape([error, bound, found.bias, found.std_error], (4, -1)) / tolerance,
        sum(each.samples * each.cost for each in (*run.levels, *run.probes)),
        any("coupling is broken" in text for text in run.warnings),
    )


def experiment(problem: known_answers.Problem, keys: dict[str, Any], seeds: range) -> Outcome:
    return outcome([trial(problem, keys, seed) for seed in seeds])


def outcome(trials: list[Trial]) -> Outcome:
    errors, bounds, biases, std_errors, work, alarms = map(np.array, zip(*trials, strict=True))
    worst = np.argmax((errors**2).mean(axis=0))
    rmse, covered = np.sqrt(np.mean(errors[:, worst] ** 2)), (abs(errors) <= bounds).mean(axis=0)
    return Outcome(
        rmse,
        np.std(errors[:, worst] ** 2) / len(trials) ** 0.5 / (2 * rmse),
        np.sqrt(np.mean((errors**2).max(axis=1))),
        covered.min(),
        abs(errors[:, worst].mean()),
        *(np.sqrt(np.mean(each[:, worst] ** 2)) for each in (biases, std_errors)),
        np.mean(work),
        np.mean(alarms),
        len(trials),
    )


@cache
def parts() -> dict[str, tuple]:
    """Each has its problems, its methods and its seeds."""
    return {
        "methods": (known_answers.means(), METHODS, SEEDS_IF_CHEAP),
        "options": (known_answers.means(), OPTIONS, SEEDS_IF_CHEAP),
        "statistics": (known_answers.statistics(), ("mc", "mlmc", "mlqmc"), SEEDS),
        "fields": (known_answers.fields(), ("mlmc", "mlqmc"), SEEDS),
        "case2": (known_answers.case_2(), ("mlmc",), SEEDS),
        "limits": (known_answers.limits(), METHODS, SEEDS),
    }


def problems() -> dict[str, known_answers.Problem]:
    return {name: each for chosen, _, _ in parts().values() for name, each in chosen.items()}


def row(name: str, method: str, seeds: int, first_seed: int = 0) -> list[object]:
    keys = (METHODS | OPTIONS)[method]
    found = experiment(problems()[name], keys, range(first_seed, first_seed + seeds))
    shares = (found.bias, found.stated_bias, found.stated_std_error)
    return [
        *(name, method, seeds, f"{found.rmse:.2f} +/- {found.uncertainty:.2f}"),
        f"{found.largest:.2f}",
        *(f"{found.covered:.1%}", *(f"{each:.2f}" for each in shares), f"{found.work:.2g}"),
        *(f"{found.alarms:.1%}", "yes" if found.trustworthy else "NO"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts()))
    parser.add_argument("--problems", nargs="+", choices=problems(), default=problems())
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS | OPTIONS, default=METHODS | OPTIONS
    )
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    header = ["problem", "method", "seeds", "RMSE / tolerance", "largest", "covered", "bias"]
    header += ["stated bias", "stated std error", "work", "false alarms", "passes"]
    with ProcessPoolExecutor(options.processes) as pool:
        tables = [
            [
                pool.submit(row, name, method, seeds, options.first_seed)
                for name, problem in chosen.items()
                if name in options.problems and method in options.methods
                for seeds in [options.seeds or (most if problem.cheap else SEEDS)]
            ]
            for chosen, methods, most in map(parts().__getitem__, options.parts)
            for method in methods
        ]
        for rows in filter(None, tables):
            show(header, [each.result() for each in rows])


if __name__ == "__main__":
    main()

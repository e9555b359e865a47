"""The true error and the work of "mlblue" beside those of "mlmc", over many seeds.

Arguments: the parts to run (fidelities, meshes, hard), and --seeds; --problems picks rows by name.
Work is what the models declare, with the pilot and the tests of links. Develop
with another --first-seed.
"""

import argparse

import fidelity_models as models
import hard_answers
import known_answers
import numpy as np
from accuracy import outcome, trial
from common import show
from known_answers import Problem
from scipy.special import ndtr

SEEDS, SEEDS_IF_DEAR = 100, 20


def fidelities() -> dict[str, Problem]:
    return {
        "monomials, loose": Problem(models.monomials, "q", 1 / 6, 3e-3),
        "monomials": Problem(models.monomials, "q", 1 / 6, 3e-4, cheap=False),
        "other scale": Problem(models.other_scale, "q", 1, 3e-3),
        "Ishigami": Problem(models.ishigami, "q", 2.5, 0.01),
        "rare regime": Problem(models.rare_regime, "q", 0.01, 4e-3),
        "indicator": Problem(models.indicator, "q", ndtr(-2), 1e-3),
        "lognormal": Problem(models.lognormal, "q", np.exp(0.5), 0.01),
    }


def parts() -> dict[str, dict[str, Problem]]:
    hard = known_answers.limits() | hard_answers.uneven_biases()
    return {
        "fidelities": fidelities(),
        "meshes": known_answers.means() | known_answers.case_2(),
        "hard": {name: each for name, each in hard.items() if not each.statistic},
    }


def row(name: str, problem: Problem, seeds: range, keys: dict) -> list[object]:
    ours = [trial(problem, keys | {"method": "mlblue"}, seed) for seed in seeds]
    theirs = [trial(problem, keys, seed) for seed in seeds]
    found, works = outcome(ours), [np.array([each.work for each in e]) for e in (ours, theirs)]
    gain = works[1].mean() / works[0].mean()
    doubt = (
        gain * sum(each.var() / each.mean() ** 2 / max(len(each) - 1, 1) for each in works) ** 0.5
    )
    return [
        *(name, problem.tolerance, len(seeds), f"{np.mean([each.converged for each in ours]):.0%}"),
        *(f"{found.rmse:.2f} +/- {found.uncertainty:.2f}", f"{found.covered:.1%}"),
        *(f"{each:.2f}" for each in (found.bias, found.stated_bias, found.stated_std_error)),
        *(f"{each.mean():.3g}" for each in works),
        *(f"{gain:.2f} +/- {doubt:.2f}", "yes" if found.trustworthy else "NO"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["fidelities", "meshes", "hard"])
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--confidence", type=float)
    options = parser.parse_args()
    header = ["problem", "tolerance", "seeds", "converged", "RMSE / tolerance", "covered", "bias"]
    header += ["stated bias", "stated std error", "work", "MLMC's work", "gain", "passes"]
    first, keys = (
        options.first_seed,
        {"confidence": options.confidence} if options.confidence else {},
    )
    for part in map(parts().__getitem__, options.parts):
        rows = [
            row(name, problem, range(first, first + seeds), keys)
            for name, problem in part.items()
            if name in (options.problems or part)
            for seeds in [options.seeds or (SEEDS if problem.cheap else SEEDS_IF_DEAR)]
        ]
        if rows:
            show(header, rows)


if __name__ == "__main__":
    main()

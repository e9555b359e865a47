"""Sobol' indices: their true errors over seeds, and their values beside SALib's.

pip install --target /tmp/salib SALib
PYTHONPATH=/tmp/salib python benchmarks/sensitivity.py [--seeds 50] [--first-seed 0]
"""

import argparse
import warnings

import numpy as np
import sensitivity_models as models

import mlmc_hpc as mh


def within(tolerance):
    return {"tolerance": dict.fromkeys(models.BOTH, tolerance)}


RUNS = {
    "Ishigami": (models.ishigami(), within(0.02)),
    "Ishigami, loose": (models.ishigami(), within(0.1)),
    "Ishigami, lattice": (models.ishigami(), within(0.01) | {"method": "mlqmc"}),
    "Ishigami, levels": (models.ishigami(None), within(0.02)),
    "Sobol' g": (models.sobol_g(), within(0.02)),
    "growing series": (models.series(), within(0.03)),
    "lognormal, sigma 1": (models.lognormal(1), within(0.03)),
    "event of 0.005": (models.rare_event(0.01, 0.5), within(0.05)),
    "lognormal, sigma 1, few": (models.lognormal(1), {"samples": [2000, 500, 100, 50]}),
    "lognormal, sigma 1.5, few": (models.lognormal(1.5), {"samples": [2000, 500, 100, 50]}),
    "event of 0.005, few": (models.rare_event(0.01, 0.5), {"samples": [1000]}),
}


def indices(result, key="mean"):
    return np.concatenate([getattr(result[name], key) for name in models.BOTH])


def accuracy(seeds):
    print(f"{'':27}{'true rmse':12}{'':11}within the 95% bound")
    print(f"{'case':27}{'(worst)':12}{'tolerance':11}{'all':9}{'worst':13}converged   samples")
    for name, (case, keys) in RUNS.items():
        runs = [mh.estimate(case.model, statistics=models.BOTH, seed=n, **keys) for n in seeds]
        errors = np.array([indices(run) for run in runs]) - np.append(case.first, case.total)
        covered = abs(errors) <= [indices(run, "error_bound") for run in runs]
        print(
            f"{name:27}{np.sqrt(np.mean(errors**2, axis=0)).max():<12.4f}"
            f"{keys.get('tolerance', {}).get('first', '-'):<11}"
            f"{covered.mean():<9.1%}{covered.mean(axis=0).min():<13.0%}"
            f"{np.mean([run.converged for run in runs]):<12.0%}"
            f"{np.median([run.levels[0].samples for run in runs]):,.0f}",
            flush=True,
        )


def salib_indices(function, bounds, samples, seed):
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    names = [f"x{n}" for n in range(len(bounds))]
    problem = {"num_vars": len(bounds), "names": names, "bounds": bounds}
    y = function(sample(problem, samples, calc_second_order=False, seed=seed))
    found = analyze(problem, y, calc_second_order=False, num_resamples=2, seed=seed + 1)
    return np.append(found["S1"], found["ST"])


def beside_salib(seeds, samples=2**13):
    """Both take samples × (inputs + 2) solves. SALib has one rule, and we have 16 smaller ones."""
    for name, case, function, bounds in (
        ("Ishigami", models.ishigami(), lambda x: models.ishigami_function(*x.T), [-np.pi, np.pi]),
        ("Sobol' g", models.sobol_g(), models.g_function, [0, 1]),
    ):
        exact, keys = np.append(case.first, case.total), {"statistics": models.BOTH}
        box = [bounds] * len(case.first)
        found = {"SALib": [salib_indices(function, box, samples, seed) for seed in seeds]}
        for points in ("lattice", "sobol"):
            keys |= {"method": "mlqmc", "points": points, "samples": samples}
            found[points] = [indices(mh.estimate(case.model, seed=n, **keys)) for n in seeds]
        print(
            f"\n{name}, {samples:,} samples: first-order and total indices, and the rmse over seeds"
        )
        print(f"{'exact':8}", *(f"{each:7.4f}" for each in exact))
        for who, values in found.items():
            rmse = np.sqrt(np.mean((values - exact) ** 2))
            print(f"{who:8}", *(f"{each:7.4f}" for each in values[0]), f"  {rmse:.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    accuracy(seeds)
    beside_salib(seeds[:10])

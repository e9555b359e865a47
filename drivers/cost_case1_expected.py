"""What slope plain Monte Carlo should have on case 1, without the hours that many seeds would take.

It measures the level means. From them follow the least possible cost, and a stand-in for the model
with the same biases, variances and declared work, on which the estimator runs for many seeds.
"""

from pathlib import Path

import numpy as np

import mlmc_hpc as mh
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study

HERE = Path(__file__).parent
SAMPLES = [40_000, 40_000, 16_000, 6_000, 1_500, 400, 100, 24]
TOLERANCES, SEEDS = np.geomspace(0.02, 0.0035, 6), range(40)

case_1 = build_job(read_study(HERE / "case1.toml", []), HERE).model
base, *pairs = mh.estimate(case_1, samples=SAMPLES, seed=1).levels
# Beyond the last level, α is taken to be 1.
means = np.array([abs(each.mean["outflow"]) for each in pairs])
means = np.append(means, means[-1] / 2 ** np.arange(1, 20))
biases, variance = np.cumsum(means[::-1])[::-1], base.variance["outflow"]
variances = np.append([each.variance["outflow"] for each in pairs], np.zeros(20))
# Neighbouring levels get independent noise, whose variance falls eightfold since β is 3.
roughness = np.sqrt(variances * 8 / 9)


def simulate(level: int, xi: np.ndarray) -> dict:
    noise = variance**0.5 * xi[:, 0] + roughness[level] * xi[:, 1 + level % 2]
    return {"outflow": biases[level] + noise}


stand_in = mh.FunctionModel(simulate, inputs=3, vectorized=True, work=case_1.work)
stand_in.resolved_level = case_1.resolved_level


def least_cost(tolerance: float) -> float:
    """For one who knows the biases."""
    levels = [n for n in range(case_1.resolved_level, len(SAMPLES)) if biases[n] < tolerance]
    return min(case_1.work(n) * variance / (tolerance**2 - biases[n] ** 2) for n in levels)


def cost(tolerance: float, seed: int) -> float:
    run = mh.estimate(stand_in, tolerance=tolerance, method="mc", seed=seed)
    return sum(each.samples * each.cost for each in (*run.levels, *run.probes))


def slope(costs: list) -> np.ndarray:
    return -np.polyfit(np.log(TOLERANCES), np.log(costs), 1)[0]


for level in range(len(pairs) - 1):
    alpha = np.log2(biases[level] / biases[level + 1])
    gamma = np.log2(case_1.work(level + 1) / case_1.work(level))
    print(f"level {level}: bias {biases[level]:.5f}; to the next, α {alpha:.2f} and γ {gamma:.2f}")
print(f"slope of the least cost: {slope([least_cost(each) for each in TOLERANCES]):.2f}")
slopes = slope([[cost(each, seed) for seed in SEEDS] for each in TOLERANCES])
print(f"slope of one seed: {slopes.mean():.2f} on average, with a deviation of {slopes.std():.2f}")

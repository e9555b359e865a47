"""`mlmc-hpc plan` against the real runs that it predicts. Both depend on their seeds."""

import statistics
from pathlib import Path

from common import CASE_1, mlmc_hpc, python_study, run, scratch, show

PILOT_SEEDS, SEEDS = (1, 5, 6), (2, 3, 4)
SHALLOW = [20000, 4000, 2000, 1000, 300]
DEEP = [*SHALLOW, 100, 30, 8]


def planned_seconds(
    study: Path, samples: list[int], seed: int, tolerance: float, ranks: int
) -> float:
    with scratch() as directory:
        pilot = directory / "pilot.h5"
        run(study, f"estimator.samples={samples}", f"seed={seed}", ranks=min(ranks, 2), keep=pilot)
        goal = ("--tolerance", tolerance, "--ranks", ranks)
        return mlmc_hpc("plan", pilot, *goal).answer["wall_seconds"]


def rows(name: str, study: Path, pilots: list[list[int]], tolerance: float, ranks: int) -> list:
    goal = f"estimator.tolerance={tolerance}"
    real = [run(study, goal, f"seed={n}", ranks=ranks).answer["wall_seconds"] for n in SEEDS]
    table = []
    for pilot in pilots:
        plans = [planned_seconds(study, pilot, seed, tolerance, ranks) for seed in PILOT_SEEDS]
        times = ", ".join(f"{seconds:.1f}" for seconds in real)
        ratios = ", ".join(f"{seconds / statistics.mean(real):.2f}" for seconds in plans)
        table.append([name, tolerance, ranks, len(pilot), f"{times} s", ratios])
    return table


if __name__ == "__main__":
    run(CASE_1, "estimator.samples=[2, 2, 2, 2]")  # fills the kernel cache
    with scratch() as studies:
        table = [
            *rows("case 1", CASE_1, [DEEP, SHALLOW], 0.0007, 2),
            *rows("sleeping", python_study(studies, "sleeping"), [[400, 60, 20]], 0.012, 16),
        ]
    show(["model", "tolerance", "ranks", "pilot levels", "real", "planned / real"], table)

"""`mlmc-hpc plan` against the real runs that it predicts."""

import statistics
from pathlib import Path

from common import CASE_1, mlmc_hpc, python_study, run, scratch, show

SEEDS = (2, 3, 4)
SHALLOW = [20000, 4000, 2000, 1000, 300]
DEEP = [*SHALLOW, 100, 30, 8]


def planned_seconds(study: Path, pilot: list[int], tolerance: float, ranks: int) -> float:
    with scratch() as directory:
        run(study, f"estimator.samples={pilot}", ranks=min(ranks, 2), keep=directory / "pilot.h5")
        goal = ("--tolerance", tolerance, "--ranks", ranks)
        return mlmc_hpc("plan", directory / "pilot.h5", *goal).answer["wall_seconds"]


def rows(name: str, study: Path, pilots: list[list[int]], tolerance: float, ranks: int) -> list:
    goal = f"estimator.tolerance={tolerance}"
    real = [run(study, goal, f"seed={n}", ranks=ranks).answer["wall_seconds"] for n in SEEDS]
    times = ", ".join(f"{seconds:.1f}" for seconds in real)
    plans = {len(pilot): planned_seconds(study, pilot, tolerance, ranks) for pilot in pilots}
    return [
        [name, tolerance, ranks, levels, f"{times} s", f"{planned / statistics.mean(real):.2f}"]
        for levels, planned in plans.items()
    ]


if __name__ == "__main__":
    run(CASE_1, "estimator.samples=[2, 2, 2, 2]")  # fills the kernel cache
    with scratch() as studies:
        table = [
            *rows("case 1", CASE_1, [DEEP, SHALLOW], 0.001, 1),
            *rows("case 1", CASE_1, [DEEP, SHALLOW], 0.0007, 2),
            *rows("sleeping", python_study(studies, "sleeping"), [[400, 60, 20]], 0.012, 16),
        ]
    show(["model", "tolerance", "ranks", "pilot levels", "real, by seed", "planned / real"], table)

"""`mlmc-hpc plan` against the real runs that it predicts."""

import statistics
from pathlib import Path

from common import CASE_1, mlmc_hpc, python_study, run, scratch, show

SEEDS = (2, 3, 4)
PILOT = [20000, 4000, 2000, 1000, 300]


def row(name: str, study: Path, pilot: list[int], tolerance: float, ranks: int) -> list[object]:
    with scratch() as directory:
        run(study, f"estimator.samples={pilot}", ranks=min(ranks, 2), keep=directory / "pilot.h5")
        goal = ("--tolerance", tolerance, "--ranks", ranks)
        planned = mlmc_hpc("plan", directory / "pilot.h5", *goal).answer["wall_seconds"]
    goal = f"estimator.tolerance={tolerance}"
    real = [run(study, goal, f"seed={n}", ranks=ranks).answer["wall_seconds"] for n in SEEDS]
    times = ", ".join(f"{seconds:.1f}" for seconds in real)
    ratio = f"{planned / statistics.mean(real):.2f}"
    return [name, tolerance, ranks, f"{planned:.1f} s", f"{times} s", ratio]


if __name__ == "__main__":
    run(CASE_1, "estimator.samples=[2, 2, 2, 2]")  # fills the kernel cache
    with scratch() as studies:
        rows = [
            row("case 1", CASE_1, PILOT, 0.001, 1),
            row("case 1", CASE_1, PILOT, 0.0007, 2),
            row("sleeping", python_study(studies, "sleeping"), [400, 60, 20], 0.012, 16),
        ]
    show(["model", "tolerance", "ranks", "planned", "real, by seed", "planned / real"], rows)

"""The real scheduler's efficiency: on two busy ranks, and on 32 ranks that sleep."""

import statistics
from concurrent.futures import ThreadPoolExecutor

from common import CASE_1, python_study, run, scratch, show
from toy_models import sleep_seconds

from mlmc_hpc.noise import normals

HALF = [600000, 120000, 24000, 6000, 1200, 300]
SLEEPING = [40000, 6000, 1200, 200]


def two_ranks() -> list[object]:
    """Whole processes. Two independent ones, side by side, each do half of the samples."""
    with ThreadPoolExecutor(2) as pool:
        halves = pool.map(lambda n: run(CASE_1, f"seed={n}", f"estimator.samples={HALF}"), (1, 2))
        independent = statistics.mean(half.seconds for half in halves)
    together = run(CASE_1, f"estimator.samples={[2 * count for count in HALF]}", ranks=2).seconds
    return row("2 ranks, case 1, against 2 independent processes", independent, together)


def sleeping_ranks(ranks: int = 32) -> list[list[object]]:
    """32 interpreters take long to start on two cores, so it is shown with and without that."""
    work = longest = 0.0
    for level, count in enumerate(SLEEPING):
        xi = normals(0, level, 0, count)
        seconds = sleep_seconds(level, xi) + (sleep_seconds(level - 1, xi) if level else 0)
        work, longest = work + seconds.sum(), max(longest, seconds.max())
    with scratch() as directory:
        study = python_study(directory, "sleeping")
        measured = run(study, f"estimator.samples={SLEEPING}", ranks=ranks)
    bound, sampling = max(work / ranks, longest), measured.answer["wall_seconds"]
    return [
        row(f"{ranks} ranks, sleeping, from the first task to the last", bound, sampling),
        row("the same, with the start and end of the processes", bound, measured.seconds),
    ]


def row(name: str, ideal: float, real: float) -> list[object]:
    return [name, f"{ideal:.1f} s", f"{real:.1f} s", f"{ideal / real:.1%}"]


if __name__ == "__main__":
    run(CASE_1, "estimator.samples=[2, 2, 2, 2]")  # fills the kernel cache
    show(["", "ideal", "measured", "efficiency"], [two_ranks(), *sleeping_ranks()])

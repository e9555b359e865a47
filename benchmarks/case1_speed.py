"""Case 1 with fixed samples, whole process on one core, against a plain SciPy loop."""

import os
import sys
from pathlib import Path

from common import CASE_1, measure, run, show

from mlmc_hpc.runs.text import duration

SAMPLES = [200000, 40000, 8000, 2000, 400, 100]


def main() -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    run(CASE_1, "estimator.samples=[2, 2, 2, 2]")  # fills the kernel cache
    ours = run(CASE_1, f"estimator.samples={SAMPLES}")
    plain = measure([sys.executable, Path(__file__).with_name("scipy_baseline.py"), *SAMPLES])

    times = [
        [level["seconds_per_sample"] for level in run.answer["levels"]] for run in (ours, plain)
    ]
    rows = [(f"level {n}, per sample", *pair) for n, pair in enumerate(zip(*times, strict=True))]
    rows.append(("whole process", ours.seconds, plain.seconds))
    show(
        ["", "mlmc_hpc", "SciPy loop", "ratio"],
        [[name, duration(a), duration(b), f"{b / a:.1f}"] for name, a, b in rows],
    )
    for name, measured in (("mlmc_hpc", ours), ("SciPy loop", plain)):
        estimate = measured.answer["quantities"]["outflow"]
        print(
            f"{name}: {estimate['mean']:.4f} +/- {estimate['std_error']:.4f}, "
            f"in at most {measured.peak_bytes / 2**20:.0f} MiB"
        )


if __name__ == "__main__":
    main()

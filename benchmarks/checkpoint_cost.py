"""The checkpoint's size and cost, and the process's memory, after 10⁷ and 10⁸ samples."""

import timeit

from common import python_study, run, scratch, show

from mlmc_hpc.store import runfile


def row(samples: int) -> list[object]:
    with scratch() as directory:
        path = directory / "run.h5"
        measured = run(
            python_study(directory, "trivial"), f"estimator.samples=[{samples}]", keep=path
        )
        record = runfile.read(path)
        seconds = min(timeit.repeat(lambda: runfile.write(path, record), number=1, repeat=50))
        return [
            f"{samples:.0e}",
            f"{path.stat().st_size:,} B",
            f"{1e3 * seconds:.2f} ms",
            f"{measured.peak_bytes / 2**20:.0f} MiB",
            f"{1e9 * measured.answer['wall_seconds'] / samples:.0f} ns",
        ]


if __name__ == "__main__":
    row(10)  # fills the kernel cache
    show(["samples", "file", "checkpoint", "peak memory", "per sample"], [row(10**7), row(10**8)])

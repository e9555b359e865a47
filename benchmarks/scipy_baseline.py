"""The flow cell as a plain SciPy loop: FFT fields, and banded Cholesky or PyAMG, sample by sample.

The discretisation is the product's. What a careful user would do is done: each level is set up
once, the matrix is assembled by slicing, and each complex FFT gives two fields. A level's
time leaves out its set-up, so that a short run can be scaled up.

    python benchmarks/scipy_baseline.py [--case 2] SAMPLES_ON_LEVEL_0 SAMPLES_ON_LEVEL_1 ...
"""

import argparse
import json
import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.linalg import solveh_banded

CELLS = 8
CASES = {1: (1.0, 0.3), 2: (3.0, 0.1)}  # variance and length
LARGEST_BANDED = 128  # cells per side up to which it beats PyAMG

Outflow = Callable[[np.ndarray], float]


def fields(cells: int, case: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    size, (variance, length) = 2 * cells, CASES[case]
    while True:
        lags = np.minimum(np.arange(size), size - np.arange(size)) / cells
        eigenvalues = scipy.fft.fft2(np.exp(-np.hypot(lags[:, None], lags) / length)).real
        if eigenvalues.min() >= 0:
            break
        size = 2 * scipy.fft.next_fast_len(size // 2 + cells // 8)
    amplitudes = np.sqrt(variance * eigenvalues) / size
    while True:
        noise = rng.standard_normal((size, 2 * size)).view(complex)
        pair = scipy.fft.fft2(amplitudes * noise)[: cells + 1, : cells + 1]
        yield pair.real
        yield pair.imag


def outflow(field: np.ndarray) -> float:
    n, root = len(field) - 1, np.exp(field / 3)
    diagonal = root[:-1, :-1] * root[1:, 1:] / 2
    lower, upper = diagonal * root[1:, :-1], diagonal * root[:-1, 1:]
    along, across = np.zeros((n, n + 1)), np.zeros((n - 1, n + 2))
    along[:, :-1] = lower
    along[:, 1:] += upper
    across[:, 1:-1] = lower[:-1] + upper[1:]

    centre = (along[:-1] + along[1:] + across[:, :-1] + across[:, 1:]).ravel()
    near, far = -across[:, 1:].ravel(), -along[1:-1].ravel()
    source = np.zeros(n * n - 1)
    source[: n + 1] = along[0]
    if n > LARGEST_BANDED:
        import pyamg

        diagonals = [far, near[:-1], centre, near[:-1], far]
        matrix = scipy.sparse.diags(diagonals, [-n - 1, -1, 0, 1, n + 1], format="csr")
        head = pyamg.ruge_stuben_solver(matrix, max_coarse=100).solve(source, tol=1e-6, accel="cg")
        # The dissipated energy, which this tolerance gives as exactly as the product's does.
        return float(along[0].sum() + head @ (matrix @ head - 2 * source))
    bands = np.zeros((n + 2, n * n - 1), order="F")
    bands[0], bands[1], bands[n + 1, : -n - 1] = centre, near, far
    head = solveh_banded(bands, source, overwrite_ab=True, lower=True, check_finite=False)
    return float(along[-1] @ head[-n - 1 :])


def main(solver_on: Callable[[int], Outflow]) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("samples", type=int, nargs="+")
    parser.add_argument("--case", type=int, default=1, choices=CASES)
    options = parser.parse_args()
    rng, mean, variance, levels = np.random.default_rng(1), 0.0, 0.0, []
    for level, count in enumerate(options.samples):
        fine, stream = solver_on(CELLS << level), fields(CELLS << level, options.case, rng)
        coarse = solver_on(CELLS << level - 1) if level else lambda field: 0
        fine(next(stream))  # the first pair of fields pays for the set-up
        next(stream)
        began, differences = time.process_time(), np.empty(count)
        for index, field in zip(range(count), stream, strict=False):
            differences[index] = fine(field) - coarse(field[::2, ::2])
        mean, variance = mean + differences.mean(), variance + differences.var(ddof=1) / count
        levels.append({"seconds_per_sample": (time.process_time() - began) / count})
    estimate = {"mean": mean, "std_error": variance**0.5}
    print(json.dumps({"quantities": {"outflow": estimate}, "levels": levels}))


if __name__ == "__main__":
    main(lambda cells: outflow)

"""Case 1 as a plain SciPy loop: FFT fields and banded Cholesky, one sample at a time.

The discretisation is the product's. What a careful user would do is done: each level is set up
once, the matrix is assembled by slicing, and each complex FFT gives two fields.

    python benchmarks/scipy_baseline.py SAMPLES_ON_LEVEL_0 SAMPLES_ON_LEVEL_1 ...
"""

import json
import sys
import time
from collections.abc import Iterator

import numpy as np
import scipy.fft
from scipy.linalg import solveh_banded

CELLS, LENGTH = 8, 0.3


def fields(cells: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    size = 2 * cells
    while True:
        lags = np.minimum(np.arange(size), size - np.arange(size)) / cells
        eigenvalues = scipy.fft.fft2(np.exp(-np.hypot(lags[:, None], lags) / LENGTH)).real
        if eigenvalues.min() >= 0:
            break
        size = 2 * scipy.fft.next_fast_len(size // 2 + cells // 8)
    amplitudes = np.sqrt(eigenvalues) / size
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

    bands = np.zeros((n + 2, n * n - 1), order="F")
    bands[0] = (along[:-1] + along[1:] + across[:, :-1] + across[:, 1:]).ravel()
    bands[1] = -across[:, 1:].ravel()
    bands[n + 1, : -n - 1] = -along[1:-1].ravel()
    source = np.zeros(n * n - 1)
    source[: n + 1] = along[0]
    head = solveh_banded(bands, source, overwrite_ab=True, lower=True, check_finite=False)
    return float(along[-1] @ head[-n - 1 :])


def main(samples: list[int]) -> None:
    rng, mean, variance, levels = np.random.default_rng(1), 0.0, 0.0, []
    for level, count in enumerate(samples):
        began, differences = time.perf_counter(), np.empty(count)
        for index, field in zip(range(count), fields(CELLS << level, rng), strict=False):
            differences[index] = outflow(field) - (outflow(field[::2, ::2]) if level else 0)
        mean, variance = mean + differences.mean(), variance + differences.var(ddof=1) / count
        levels.append({"seconds_per_sample": (time.perf_counter() - began) / count})
    estimate = {"mean": mean, "std_error": variance**0.5}
    print(json.dumps({"quantities": {"outflow": estimate}, "levels": levels}))


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]])

"""Generating vectors of embedded lattice rules, by fast component-by-component search.

The rule of 2^m points is {k z / 2^m}. Averaged over random shifts, its squared worst-case error in
the unanchored Sobolev space with product weights γ is mean_k Π_j (1 + γ_j B₂({k z_j / 2^m})) − 1.
"""

import functools

import numpy as np
import scipy.fft

FIRST_BITS = 3  # smaller rules leave no choice
_TIE = 1e-4  # far above rounding, so that every machine finds the same vector


@functools.lru_cache(maxsize=32)
def generating_vector(weights: tuple[float, ...], bits: int) -> np.ndarray:
    """Good for every m up to `bits`: each component has the least worst ratio to the best for an m.

    The odd numbers modulo 2^m are ±5^i. In that order the errors of all candidates are a circular
    correlation, one for the points that each m adds (Cools, Kuo and Nuyens, 2006).
    """
    candidates = _powers_of_five(bits)
    sizes = range(FIRST_BITS, bits + 1)
    kernels = [_bernoulli(candidates[: 2 ** (m - 2)] % 2**m / 2**m) for m in sizes]
    spectra = [scipy.fft.rfft(kernel) for kernel in kernels]
    products = [np.ones(len(kernel)) for kernel in kernels]
    # The points 0, 1/4, 1/2 and 3/4 are the same for all candidates.
    first_kernel, first_product = _bernoulli(np.arange(4) / 4), np.ones(4)
    chosen: list[int] = []
    for weight in weights:
        errors, worst = np.array([first_product @ first_kernel]), np.zeros(1)
        for spectrum, product in zip(spectra, products, strict=True):
            added = scipy.fft.irfft(spectrum * scipy.fft.rfft(product).conj(), len(product))
            errors = np.concatenate([errors, errors]) + 2 * added
            worst = np.maximum(np.concatenate([worst, worst]), errors / errors.min())
        if len(chosen) < len(worst):
            worst[chosen] = np.inf  # two equal components would see only their diagonal
        best = int(np.argmax(worst <= worst.min() * (1 + _TIE))) if chosen else 0
        chosen.append(best)
        first_product *= 1 + weight * first_kernel
        for product, kernel in zip(products, kernels, strict=True):
            product *= 1 + weight * np.roll(kernel, -best)
        # Only ratios count, and large weights would overflow.
        scale = first_product[0]
        for product in (first_product, *products):
            product /= scale
    return candidates[chosen]


def _powers_of_five(bits: int) -> np.ndarray:
    powers = np.ones(1, np.uint64)
    while len(powers) < 2 ** (bits - 2):
        powers = np.append(powers, powers * np.uint64(pow(5, len(powers), 2**bits)) % 2**bits)
    return powers


def _bernoulli(x: np.ndarray) -> np.ndarray:
    return x * (x - 1) + 1 / 6

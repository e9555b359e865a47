"""Each state has a 64-bit name, which follows from its parent's and decides its random numbers.

So a state is the same in any batch, on any rank, and in a resumed run.
"""

import numpy as np

# Tags from 0 on number a chain's states. Level ℓ has the tag LIFT − ℓ.
ROULETTE, RACE, LIFT = -1, -2, -3
# The streams of the trees are their terms', which lie far from those of the pilot.
PILOT_STREAM = 2**32

_U = np.uint64
_GOLDEN = 0x9E3779B97F4A7C15


def derived(names: np.ndarray, tag: int) -> np.ndarray:
    """The output function of SplitMix64, at a place in its sequence that the tag chooses."""
    z = names + _U((2 * tag + 1) * _GOLDEN % 2**64)
    z = (z ^ (z >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _U(27))) * _U(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> _U(31)))


def root_names(seed: int, stream: int, start: int, stop: int) -> np.ndarray:
    origin = derived(np.array([seed], _U), stream)
    return derived(origin + np.arange(start, stop, dtype=_U) * _U(_GOLDEN), 0)


def uniforms(names: np.ndarray, tag: int) -> np.ndarray:
    """One for each name, strictly between 0 and 1."""
    return np.asarray(((derived(names, tag) >> _U(12)) + 0.5) * 2.0**-52)

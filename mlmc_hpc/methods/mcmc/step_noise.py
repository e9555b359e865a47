"""The random numbers of chains. (seed, term, level, step, chain) names them, as for a sample."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from mlmc_hpc.noise import sample_inputs

_NORMALS_AHEAD = 2**14
_FEW = 2**11  # normals, which take about as long to draw as a further call does


@dataclass
class StepNoise:
    """For the `block` of so many `chains`, on a level with so many `inputs`.

    With `lanes`, that many copies of the block stand side by side, each `gap` steps after the last.
    """

    seed: int
    stream: int
    chains: int
    block: slice
    inputs: int
    lanes: int = 1
    gap: int = 0
    _drawn: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    def __call__(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Standard normals [chain, input], and two exponentials [2, chain]."""
        if step not in self._drawn:
            self._draw_from(step)
        return self._drawn[step]

    def _draw_from(self, step: int) -> None:
        """The steps of all chains together lie in a row, so several can be drawn at once."""
        size, block = self.inputs + 4, self.block
        if block.stop - block.start == self.chains or self.chains * size <= _FEW:
            steps = int(min(max(_NORMALS_AHEAD // (self.chains * size), 1), self.gap or math.inf))
            start, count = step * self.chains, steps * self.chains
        else:
            steps, start = 1, step * self.chains + block.start
            count, block = block.stop - block.start, slice(None)
        firsts = (start + lane * self.gap * self.chains for lane in range(self.lanes))
        lanes = [
            sample_inputs(self.seed, self.stream, first, first + count, size) for first in firsts
        ]
        parts = [each.reshape(steps, -1, size)[:, block] for each in lanes]
        normals = np.concatenate([each[..., :-4] for each in parts], axis=1)
        squares = np.concatenate([each[..., -4:].swapaxes(1, 2) for each in parts], axis=2) ** 2
        # Half the squared length of two normals is exponential.
        exponentials = (squares[:, ::2] + squares[:, 1::2]) / 2
        self._drawn = dict(enumerate(zip(normals, exponentials, strict=True), step))

"""All that has been solved of one term. The decisions of a run follow from it alone."""

import bisect
import itertools
from collections.abc import Iterable

import numpy as np

from mlmc_hpc.methods.collocation.blocks import Block, block_of
from mlmc_hpc.methods.collocation.work import Pieces, Solved
from mlmc_hpc.model import Facts
from mlmc_hpc.parallel.tasks import TaskResult
from mlmc_hpc.statistics.ranges import Ranges
from mlmc_hpc.store.trees import Tree


class Solves:
    """Points are numbered in the order in which their blocks were first asked for."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._edges = [0]  # between the blocks' points
        self._places: dict[tuple[int, ...], slice] = {}
        self.values = np.zeros((0, 0, 0))  # [point, member of the pair, component]
        self.done, self.inputs, self.seconds = Ranges(), 0, 0.0
        self.facts: Facts = {}

    def __getitem__(self, block: Block) -> np.ndarray:
        return self.values[self._places[block.numbers]]

    @property
    def target(self) -> int:
        return self._edges[-1]

    def request(self, blocks: Iterable[Block]) -> int:
        """Returns the count of points below which these lie."""
        needed = 0
        for block in blocks:
            if (numbers := block.numbers) not in self._places:
                self._places[numbers] = slice(self.target, self.target + block.size)
                self._blocks.append(block)
                self._edges.append(self.target + block.size)
            needed = max(needed, self._places[numbers].stop)
        return needed

    def pieces(self, start: int, stop: int) -> Pieces:
        edges = self._edges
        return [
            (self._blocks[n], range(max(start - edges[n], 0), min(stop, edges[n + 1]) - edges[n]))
            for n in range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop))
        ]

    def record(self, result: TaskResult) -> None:
        solved: Solved = result.value
        if len(self.values) < self.target:
            earlier, self.values = self.values, np.zeros((self.target, *solved.values.shape[1:]))
            if len(earlier):
                self.values[: len(earlier)] = earlier
        _, start, stop = result.task
        self.values[start:stop], self.inputs, self.facts = (
            solved.values,
            solved.inputs,
            solved.facts,
        )
        self.done.add(start, stop)
        self.seconds += result.timing.seconds + result.timing.cold_seconds

    def tree(self) -> Tree:
        return {
            "blocks": np.fromiter(itertools.chain(*self._places), np.int32),
            "lengths": np.fromiter(map(len, self._places), np.int32),
            "values": self.values,
            "done": list(self.done),
            "inputs": self.inputs,
            "seconds": self.seconds,
            "facts": {name: dict(each) for name, each in self.facts.items()},
        }

    @classmethod
    def of(cls, tree: Tree) -> "Solves":
        solves, numbers = cls(), tree["blocks"].tolist()
        ends = itertools.accumulate(tree["lengths"].tolist(), initial=0)
        solves.request(block_of(numbers[start:stop]) for start, stop in itertools.pairwise(ends))
        solves.values, solves.done = np.array(tree["values"]), Ranges(tree["done"])
        solves.inputs, solves.seconds, solves.facts = tree["inputs"], tree["seconds"], tree["facts"]
        return solves

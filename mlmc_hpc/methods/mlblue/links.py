"""Whether a level's partner is simply the level below, on inputs that follow from the level's own.

Only then can one sample be carried further down. No model says so, and so it is tested.
"""

import weakref
from typing import Any, Literal, NamedTuple

import numpy as np

from mlmc_hpc.errors import ModelError
from mlmc_hpc.methods.mlblue.samples import Samples
from mlmc_hpc.noise import normals, sample_inputs
from mlmc_hpc.parallel.evaluator import Evaluator
from mlmc_hpc.parallel.group_comm import Failure
from mlmc_hpc.parallel.level_evaluator import LevelEvaluator
from mlmc_hpc.statistics.terms import Term

TESTED, FEWEST_TESTED = 4, 3  # samples with different values
MOST_INPUTS = 2**20  # every rank of a group holds them all
MOST_COARSENED = 2**13  # inputs; finding the matrix may take their square
_TEST_STREAM = -(2**48)
_MATRICES = weakref.WeakKeyDictionary[LevelEvaluator, Any]()


class Link(NamedTuple):
    """The partner's `inputs` are the leading ones, or those that `Level.coarsening` gives."""

    kind: Literal["leading", "coarsening", "none"] = "none"
    inputs: int = 0
    solves: int = 0  # that the test took, on the level below

    @property
    def is_exact(self) -> bool:
        return self.kind != "none"

    def down(self, evaluate: Evaluator, level: int, xi: np.ndarray) -> np.ndarray:
        if self.kind == "leading":
            return xi[:, : self.inputs]
        matrix = evaluate.on_level(level, _coarsening)
        if getattr(matrix, "shape", None) != (self.inputs, xi.shape[1]):
            raise ModelError(f"level {level} no longer has the coarsening of its stored samples")
        return np.ascontiguousarray((matrix @ xi.T).T)


def link_term(level: int) -> Term:
    """Its one sample is the test."""
    return Term(_TEST_STREAM, (level,))


def is_link_term(term: Term) -> bool:
    return term.stream == _TEST_STREAM


def references(pair: Samples) -> dict[int, np.ndarray]:
    """Stored samples to test with, or none: an output with few values may agree by chance."""
    distinct = {pair.kept[index][:, 1].tobytes(): index for index in sorted(pair.kept)}
    chosen = list(distinct.values())[:TESTED]
    return {index: pair.kept[index] for index in chosen if len(chosen) >= FEWEST_TESTED}


def find_link(evaluate: Evaluator, seed: int, level: int, pairs: dict[int, np.ndarray]) -> Link:
    """Collective. `pairs` has the values [component, member] of samples, by their index."""
    inputs = evaluate.level(level).built.inputs
    if not pairs or inputs > MOST_INPUTS:
        return Link()
    below, stream = evaluate.level(level - 1).built.inputs, Term.pair(level).stream
    xi = np.concatenate([sample_inputs(seed, stream, i, i + 1, inputs) for i in pairs])
    fine, partners = np.moveaxis(np.array(list(pairs.values())), 2, 0)
    # Small beside what a covariance could show, and large beside a solver's error.
    leeway = np.minimum(np.ptp(partners, axis=0) / 1000, abs(fine - partners).max(axis=0) / 100)
    leeway += 1e-7 * np.ptp(partners, axis=0) + 1e-9 * abs(partners).max(axis=0)
    solves = 0
    for link in (Link("leading", below), Link("coarsening", below)):
        if below > inputs or (link.kind == "coarsening" and not _coarsens(evaluate, level, below)):
            break
        # One sample first, which is enough to refute most.
        for rows in (slice(1), slice(1, None)):
            found = evaluate(level - 1, link.down(evaluate, level, xi[rows]))
            solves += len(found.values)
            if found.failed.any() or (abs(found.values - partners[rows]) > leeway).any():
                break
        else:
            return link._replace(solves=solves)
    return Link(solves=solves)


def _coarsens(evaluate: Evaluator, level: int, below: int) -> bool:
    """Whether the level has a matrix with orthonormal rows, which keeps inputs standard normal."""
    inputs = evaluate.level(level).built.inputs
    matrix: Any = evaluate.on_level(level, _coarsening) if inputs <= MOST_COARSENED else None
    if getattr(matrix, "shape", None) != (below, inputs):
        return False
    vector = normals(0, 0, 0, below)
    return np.allclose(matrix @ (matrix.T @ vector), vector, rtol=0, atol=1e-8)


def _coarsening(level: LevelEvaluator) -> Any:
    if level not in _MATRICES:
        found = level.group_comm.attempt(level.built.coarsening)
        _MATRICES[level] = None if isinstance(found, Failure) else found
    return _MATRICES[level]

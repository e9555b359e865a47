"""The statistics of chains: means whose errors allow for autocorrelation."""

from collections.abc import Iterable, Mapping

import numpy as np

from mlmc_hpc.methods.mcmc.subsampling import is_wider
from mlmc_hpc.methods.mcmc.term_chains import TermChains
from mlmc_hpc.methods.mcmc.trace import ESTIMATE, OUTPUTS, TOP, Mixing
from mlmc_hpc.model import MeshOfLevel
from mlmc_hpc.statistics.accumulator import Accumulator
from mlmc_hpc.statistics.functionals.base import Functionals
from mlmc_hpc.statistics.levels import TermMoments
from mlmc_hpc.statistics.requests import Requests
from mlmc_hpc.statistics.terms import Term


class ChainFunctionals(Functionals):
    """Statistics and whole fields have each chain as a replicate, and need nothing more."""

    def __init__(self, requests: Requests, meshes: Mapping[str, MeshOfLevel], norm: str) -> None:
        super().__init__(requests, meshes, norm)
        self.chains_by_term: dict[Term, TermChains] = {}
        self._mixings: dict[Term, tuple[int, Mixing]] = {}

    def mixing(self, term: Term) -> Mixing:
        trace, turns = self.chains_by_term[term].trace, self.chains_by_term[term].levels[-1].turns
        assert trace
        if term not in self._mixings or self._mixings[term][0] != trace.steps:
            self._mixings[term] = trace.steps, trace.mixing(turns)
        return self._mixings[term][1]

    def wider_levels(self, terms: Iterable[Term]) -> list[int]:
        """Those whose posterior is wider than that of the level below."""
        return [term.level for term in terms if term.is_pair and is_wider(self.mixing(term))]

    def forget(self) -> None:
        """What is known by its count, when samples start again."""
        self._mixings.clear()
        for each in self.fields.values():
            each.forget()

    def _thinning(self, term: Term, accumulator: Accumulator) -> float:
        return float(np.fmax(self.mixing(term).time[TOP, OUTPUTS], 1).max())

    def _plain(self, term: Term, accumulator: Accumulator) -> TermMoments:
        single, mixing = TermMoments.of_moments(accumulator.moments), self.mixing(term)
        series = [ESTIMATE, TOP, TOP + 1 if term.is_pair else TOP]
        is_there = np.array([[1], [1], [term.is_pair]])
        variance = is_there * mixing.long_variance[series, OUTPUTS]
        time = np.fmax(mixing.time[series, OUTPUTS], 1)
        # Tails are as sure as the effective samples make them.
        kurtosis = 3 + time * np.maximum(single.kurtosis - 3, 0)
        dof = np.fmin(mixing.dof[series, OUTPUTS], single.dof)
        return single._replace(variance=variance, dof=dof, kurtosis=kurtosis)

"""The evidence of chains: means whose errors allow for autocorrelation."""

from collections.abc import Mapping

import numpy as np

from mlmc_hpc.mcmc.ensemble import Ensemble
from mlmc_hpc.mcmc.trace import ESTIMATE, OUTPUTS, TOP, Mixing
from mlmc_hpc.model import MeshOfLevel
from mlmc_hpc.readings.reader import Reader
from mlmc_hpc.statistics.evidence import Spread
from mlmc_hpc.statistics.requests import Requests
from mlmc_hpc.statistics.tally import Tally


class ChainReader(Reader):
    """Statistics and whole fields have each chain as a replicate, and need nothing more."""

    def __init__(self, requests: Requests, meshes: Mapping[str, MeshOfLevel], norm: str) -> None:
        super().__init__(requests, meshes, norm)
        self.ensembles: dict[int, Ensemble] = {}
        self._mixings: dict[int, tuple[int, Mixing]] = {}

    def mixing(self, term: int) -> Mixing:
        trace = self.ensembles[term].trace
        assert trace
        if term not in self._mixings or self._mixings[term][0] != trace.steps:
            self._mixings[term] = trace.steps, trace.mixing()
        return self._mixings[term][1]

    def forget(self) -> None:
        """What is known by its count, when samples start again."""
        self._mixings.clear()
        for each in self.fields.values():
            each.forget()

    def _thinning(self, term: int, tally: Tally) -> float:
        return float(np.fmax(self.mixing(term).time[TOP, OUTPUTS], 1).max())

    def _plain(self, term: int, tally: Tally) -> Spread:
        single, mixing = Spread.of_moments(tally.moments), self.mixing(term)
        series = [ESTIMATE, TOP, TOP + (term > 0)]
        is_there = np.array([[1], [1], [term > 0]])
        variance = is_there * mixing.long_variance[series, OUTPUTS]
        time = np.fmax(mixing.time[series, OUTPUTS], 1)
        # Tails are as sure as the effective samples make them.
        kurtosis = 3 + time * np.maximum(single.kurtosis - 3, 0)
        dof = np.fmin(mixing.dof[series, OUTPUTS], single.dof)
        return single._replace(variance=variance, dof=dof, kurtosis=kurtosis)

"""The evidence of chains: means whose errors allow for autocorrelation."""

from collections.abc import Mapping

import numpy as np

from mlmc_hpc.mcmc.ensemble import Ensemble
from mlmc_hpc.mcmc.subsampling import Dependence
from mlmc_hpc.mcmc.trace import ESTIMATE, TOP, Mixing
from mlmc_hpc.model import MeshOfLevel
from mlmc_hpc.readings.reader import Reader, Tallies
from mlmc_hpc.statistics.evidence import Reading, Spread
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.requests import Requests
from mlmc_hpc.statistics.tally import Tally
from mlmc_hpc.statistics.terms import Telescope


class ChainReader(Reader):
    """Statistics and whole fields have each chain as a replicate, and need nothing more."""

    def __init__(self, requests: Requests, meshes: Mapping[str, MeshOfLevel], norm: str) -> None:
        super().__init__(requests, meshes, norm)
        self.ensembles: dict[int, Ensemble] = {}
        self._mixings: dict[int, tuple[int, Mixing]] = {}

    def __call__(
        self, tallies: Tallies, layout: Layout, telescope: Telescope
    ) -> dict[str, Reading]:
        readings = super().__call__(tallies, layout, telescope)
        biases = [each.bias for each in self.dependences(telescope).values()]
        for name, place in layout.places.items() if biases else ():
            readings[name] = readings[name]._replace(smoothing=np.sum(biases, axis=0)[place])
        return readings

    def mixing(self, term: int) -> Mixing:
        trace = self.ensembles[term].trace
        assert trace
        if term not in self._mixings or self._mixings[term][0] != trace.steps:
            self._mixings[term] = trace.steps, trace.mixing()
        return self._mixings[term][1]

    def dependences(self, telescope: Telescope) -> dict[int, Dependence]:
        """Of the pairs in the estimate."""
        found = {}
        for term in (term for term in telescope.weights if term > 0):
            trace = self.ensembles[term].trace
            assert trace
            found[term] = Dependence.of(self.mixing(term), len(trace.sums) * trace.steps)
        return found

    def forget(self) -> None:
        """What is known by its count, when samples start again."""
        self._mixings.clear()
        for each in self.fields.values():
            each.forget()

    def _plain(self, term: int, tally: Tally) -> Spread:
        single, mixing = Spread.of_moments(tally.moments), self.mixing(term)
        series = [ESTIMATE, TOP, TOP + (term > 0)]
        is_there = np.array([[1], [1], [term > 0]])
        variance = is_there * mixing.long_variance[series, :-1]
        time = np.fmax(mixing.time[series, :-1], 1)
        # Tails are as sure as the effective samples make them.
        kurtosis = 3 + time * np.maximum(single.kurtosis - 3, 0)
        dof = np.fmin(mixing.dof[series, :-1], single.dof)
        return single._replace(variance=variance, dof=dof, kurtosis=kurtosis)

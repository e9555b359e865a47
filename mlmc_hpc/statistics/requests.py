"""The statistics that a run is asked for besides means, and the sums that each one needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from mlmc_hpc.inference.likelihood import LOG_EVIDENCE, Likelihood
from mlmc_hpc.layout import Layout
from mlmc_hpc.model import Censoring
from mlmc_hpc.statistics.accumulator import FINE
from mlmc_hpc.statistics.histogram import Bins, histogram
from mlmc_hpc.statistics.replicates import Replicates, Sums, Weighted
from mlmc_hpc.statistics.sketch import Sketch

# Replicates of random samples. More give a surer error, and larger messages and files.
REPLICATES, FIELD_REPLICATES = 64, 16
RAREST = 1e-6  # of the probabilities that a run looks for
MOST_COMPONENTS = 10_000  # of one statistic
MOST_HISTOGRAMS = 128  # of one output; each takes 100 kB for each member of a term
MOST_MAPS = 10  # of one statistic of a whole field
RAREST_MAP = 0.01  # of the probabilities beyond a whole field's quantile
WEIGHTS, SQUARED_WEIGHTS = "weights", "squared weights"  # channels of the ratio estimator

Kind = Literal["central_moment", "exceedance", "distribution", "density", "quantile", "sensitivity"]
FROM_HISTOGRAM = ("distribution", "density", "quantile")


class Statistic(NamedTuple):
    kind: Kind
    of: str
    order: int = 1
    at: float | tuple[float, ...] | None = None  # thresholds, values or probabilities
    below: bool = False  # an exceedance counts the values under its threshold
    groups: tuple[tuple[str, tuple[str, ...]], ...] = ()  # of a sensitivity: labels and inputs
    total: bool = False  # a sensitivity includes the interactions


@dataclass(frozen=True)
class Requests:
    """A channel of sums is named for its kind and an output, or for an exceedance itself."""

    statistics: Mapping[str, Statistic] = field(default_factory=dict)
    solutions: tuple[str, ...] = ()  # the outputs that are functions on each level's mesh
    shifts: int = 0  # the randomisations of a quasi-Monte Carlo rule
    bins: Mapping[str, Sequence[Bins]] = field(default_factory=dict)  # by output and component
    likelihood: Likelihood | None = None
    weighs: bool = False  # each sample by the likelihood
    censored: Mapping[str, Censoring] = field(default_factory=dict)  # by output
    copies: int = 1  # of the outputs in a sample, which is their mean

    @property
    def with_histograms(self) -> set[str]:
        outputs = {each.of for each in self.statistics.values() if each.kind in FROM_HISTOGRAM}
        return outputs - {*self.solutions}

    @property
    def field_channels(self) -> dict[str, tuple[str, int]]:
        """Those of whole fields: the output, and how many times its points follow one another."""
        found = {f"powers {name}": (name, 1) for name in self.solutions}
        for name, each in self.statistics.items():
            if each.of in self.solutions:
                maps = np.size(each.at or 0) if each.kind == "exceedance" else 1
                found[self.channel_of(name)] = each.of, maps
        return found

    @property
    def sensitivity_channels(self) -> set[str]:
        return {self.channel_of(n) for n, e in self.statistics.items() if e.kind == "sensitivity"}

    @property
    def keeps_squares(self) -> bool:
        """Whether an output's variance needs sums of its own, since the samples' is another."""
        return self.weighs or self.copies > 1

    @property
    def without_bins(self) -> list[str]:
        """The outputs whose range a pilot must find before their histograms can be filled."""
        return sorted(self.with_histograms - self.bins.keys())

    def channel_of(self, name: str) -> str:
        """That a statistic is read from."""
        kind, of, *_ = self.statistics[name]
        if kind == "exceedance":
            return f"events {name}"
        if kind == "sensitivity":
            return f"sensitivity {[of, *(inputs for _, inputs in self.statistics[name].groups)]}"
        if kind in FROM_HISTOGRAM:
            return f"sketch {of}" if of in self.solutions else f"histogram {of}"
        return f"powers {of}"

    def unserved(self, sums: Sums) -> set[str]:
        """The statistics that cannot be read from these sums."""
        orders = {key[0]: each.sums.shape[1] for key, each in sums.items() if key[1] == FINE}
        return {
            name
            for name, each in self.statistics.items()
            if orders.get(self.channel_of(name), 0) < each.order
        }

    def still_needed(self, sums: Sums, earlier: Mapping[str, Statistic]) -> Sums:
        """Of the sums for `earlier` statistics, those that new samples will add to."""
        needed = Sums()
        for key, each in sums.items():
            match key[0].partition(" "):
                case "powers", _, output:
                    if order := self._order(output):
                        needed[key] = replace(each, sums=each.sums[:, :order])
                case "histogram", _, output if output not in self.with_histograms:
                    pass
                case "sketch", _, _ if key[0] not in self.field_channels:
                    pass
                case "sensitivity", _, _ if key[0] not in self.sensitivity_channels:
                    pass
                case "events", _, name if self.statistics.get(name) != earlier[name]:
                    pass
                case _:
                    needed[key] = each
        return needed

    def complaint(self, layout: Layout) -> str:
        """Why a model with these outputs cannot serve the requests, if it cannot."""
        if self.likelihood and (complaint := self.likelihood.complaint(layout, self.solutions)):
            return complaint
        for name, (kind, of, _, at, *_) in self.statistics.items():
            if self.likelihood and name == LOG_EVIDENCE:
                return f"statistics.{name}: this name is taken; choose another"
            if complaint := naming_complaint(name, of, layout.shapes):
                return complaint
            size = np.prod(layout.shapes[of]) * np.size(at or 0)
            if of in self.solutions and (complaint := self._field_complaint(name)):
                return complaint
            if kind in FROM_HISTOGRAM and layout.shapes[of] and at is None:
                return f"statistics.{name}.at: is missing, but {of!r} is an array; give its points"
            if kind in FROM_HISTOGRAM and (count := np.prod(layout.shapes[of])) > MOST_HISTOGRAMS:
                return (
                    f"statistics.{name}: a {kind} takes an array of up to {MOST_HISTOGRAMS} "
                    f"numbers, but {of!r} has {count:,}. Return a part of it as another output."
                )
            if size > MOST_COMPONENTS:
                return f"statistics.{name}: has {size:,} components; {MOST_COMPONENTS:,} at most"
        return ""

    def sums(
        self, outputs: Mapping[str, np.ndarray], indices: np.ndarray, log_weights: np.ndarray | None
    ) -> Iterator[tuple[str, Replicates]]:
        """The channels of named samples, whose outputs have the shape (components, samples)."""
        scale, weights = 0.0, None
        if log_weights is not None:
            weights = np.exp(log_weights - (scale := float(log_weights.max())))
            ids, nothing = indices % (self.shifts or REPLICATES), np.zeros((1, len(indices)))
            for power, channel in enumerate((WEIGHTS, SQUARED_WEIGHTS), 1):
                plain = Replicates.of(nothing, ids, 1, weights**power)
                yield channel, Weighted.around(plain, np.bincount(ids)[plain.ids], power * scale)
        for name, values in outputs.items():
            replicates = FIELD_REPLICATES if name in self.solutions else REPLICATES
            ids = indices % (self.shifts or replicates)
            for channel, each in self.channels(name, values, ids, weights):
                if weights is not None:
                    each = Weighted.around(each, np.bincount(ids)[each.ids], scale)
                yield channel, each
            if self.keeps_squares and name not in self.solutions:
                each = Replicates.of(values, 0 * ids, 2, weights)
                if weights is not None:
                    each = Weighted.around(each, np.array([len(ids)]), scale)
                yield f"squares {name}", each

    def channels(
        self, name: str, values: np.ndarray, ids: np.ndarray, weights: np.ndarray | None = None
    ) -> Iterator[tuple[str, Replicates]]:
        """Of one output."""
        ours = {key: each for key, each in self.statistics.items() if each.of == name}
        if order := self._order(name):
            yield f"powers {name}", Replicates.of(values, ids, order, weights)
        if name in self.bins:
            z = np.array([*map(Bins.standardised, self.bins[name], values)])
            yield f"histogram {name}", histogram(z, ids, weights)
        if f"sketch {name}" in self.field_channels:
            # Chains weigh only one member of a pair, and both must be read in the same way.
            masses = np.ones(len(ids)) if weights is None and self.likelihood else weights
            yield f"sketch {name}", Sketch.of_samples(values, ids, masses)
        for key, each in ours.items():
            if each.kind == "exceedance":
                passes = np.less if each.below else np.greater
                beyond = passes(values[:, None], np.reshape(np.array(each.at), (-1, 1)))
                beyond = beyond.swapaxes(0, 1) if name in self.solutions else beyond
                events = 1.0 * beyond.reshape(-1, len(ids))
                yield f"events {key}", Replicates.of(events, ids, 1, weights)

    def _field_complaint(self, name: str) -> str:
        kind, _, _, at, *_ = self.statistics[name]
        points = np.ravel(at or 0)
        if kind in ("distribution", "density"):
            return f"statistics.{name}: a whole field has no {kind}; ask for exceedances of it"
        if len(points) > MOST_MAPS:
            return f"statistics.{name}: asks for {len(points):,} maps; {MOST_MAPS} at most"
        if kind == "quantile" and self.weighs:
            return (
                f"statistics.{name}: this method has no quantiles of a whole field; ask for "
                "exceedances of it, or use Markov chains"
            )
        if kind == "quantile" and not RAREST_MAP <= min(points) <= max(points) <= 1 - RAREST_MAP:
            return (
                f"statistics.{name}.probability: for a whole field it should be from "
                f"{RAREST_MAP} to {1 - RAREST_MAP}; ask for an exceedance further out"
            )
        return ""

    def _order(self, output: str) -> int:
        """Of the highest power that is summed, or 0."""
        ours = (each for each in self.statistics.values() if each.of == output)
        has_mean = self.shifts or self.weighs or output in self.solutions
        orders = (each.order for each in ours if each.kind == "central_moment")
        return max(orders, default=1 if has_mean else 0)


def naming_complaint(name: str, of: str, outputs: Mapping[str, object]) -> str:
    if name in outputs:
        return f"statistics.{name}: a quantity has this name already; choose another"
    if of not in outputs:
        return f"statistics.{name}.of: is {of!r}, but should be one of {sorted(outputs)}"
    return ""

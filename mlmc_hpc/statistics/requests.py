"""The statistics that a run is asked for besides means, and the sums that each one needs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from mlmc_hpc.statistics.histogram import Frame, histogram
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.replicates import Replicates

# Replicates of random samples. More give a surer error, and larger messages and files.
REPLICATES, FIELD_REPLICATES = 64, 16
MOST_COMPONENTS = 10_000  # of one statistic

Kind = Literal["central_moment", "exceedance", "distribution", "density", "quantile"]
FROM_HISTOGRAM = ("distribution", "density", "quantile")


class Statistic(NamedTuple):
    kind: Kind
    of: str
    order: int = 1
    at: float | tuple[float, ...] | None = None  # thresholds, values or probabilities


@dataclass(frozen=True)
class Requests:
    """A channel of sums is named for its kind and an output, or for an exceedance itself."""

    statistics: Mapping[str, Statistic] = field(default_factory=dict)
    solutions: tuple[str, ...] = ()  # the outputs that are functions on each level's mesh
    shifts: int = 0  # the randomisations of a quasi-Monte Carlo rule
    frames: Mapping[str, Frame] = field(default_factory=dict)  # by output

    @property
    def unframed(self) -> list[str]:
        """The outputs whose range must be scouted before their histograms can be filled."""
        needed = {each.of for each in self.statistics.values() if each.kind in FROM_HISTOGRAM}
        return sorted(needed - self.frames.keys())

    @property
    def needs(self) -> set[object]:
        """Equal for requests that keep the same sums."""
        needs: set[object] = {*self.solutions}
        for name, each in self.statistics.items():
            if each.kind == "central_moment":
                needs.update((each.of, order) for order in range(2, each.order + 1))
            else:
                needs.add((each.of, "histogram") if each.kind in FROM_HISTOGRAM else (name, each))
        return needs

    def complaint(self, layout: Layout) -> str:
        """Why a model with these outputs cannot serve the requests, if it cannot."""
        for name, (kind, of, _, at) in self.statistics.items():
            if complaint := naming_complaint(name, of, layout.shapes):
                return complaint
            size = np.prod(layout.shapes[of]) * np.size(at or 0)
            if of in self.solutions and kind != "central_moment":
                return f"statistics.{name}: a whole field has a variance and moments, but no {kind}"
            if kind in FROM_HISTOGRAM and layout.shapes[of]:
                return f"statistics.{name}: a {kind} needs one number, but {of!r} is an array"
            if size > MOST_COMPONENTS:
                return f"statistics.{name}: has {size:,} components; {MOST_COMPONENTS:,} at most"
        return ""

    def sums(
        self, name: str, values: np.ndarray, indices: np.ndarray
    ) -> Iterator[tuple[str, Replicates]]:
        """The channels of one output, whose `values` have the shape (components, samples)."""
        ours = {key: each for key, each in self.statistics.items() if each.of == name}
        whole_field = name in self.solutions
        ids = indices % (self.shifts or (FIELD_REPLICATES if whole_field else REPLICATES))
        orders = [each.order for each in ours.values() if each.kind == "central_moment"]
        if orders or self.shifts or whole_field:
            yield f"powers {name}", Replicates.of(values, ids, max(orders, default=1))
        if name in self.frames:
            yield f"histogram {name}", histogram(self.frames[name].standardised(values[0]), ids)
        for key, each in ours.items():
            if each.kind == "exceedance":
                above = values[:, None] > np.reshape(np.array(each.at), (-1, 1))
                yield f"events {key}", Replicates.of(1.0 * above.reshape(-1, len(ids)), ids, 1)


def naming_complaint(name: str, of: str, outputs: Mapping[str, object]) -> str:
    if name in outputs:
        return f"statistics.{name}: a quantity has this name already; choose another"
    if of not in outputs:
        return f"statistics.{name}.of: is {of!r}, but should be one of {sorted(outputs)}"
    return ""

"""Quantities of a flow, set up once per mesh. The last axis of each is the batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.meshes.probes import Probe, at_points, over_box
from mlmc_hpc.models.darcy.problem import (
    FluxNorm,
    LogConductivityField,
    PressureAverages,
    PressureField,
    PressureNorm,
)
from mlmc_hpc.models.darcy.site.aquifer import Properties
from mlmc_hpc.models.darcy.site.flow import Flow
from mlmc_hpc.models.darcy.site.quantities import (
    BoundaryFlow,
    Breakthrough,
    Capture,
    CaptureZone,
    DrawdownField,
    EffectivePermeability,
    InWells,
    Quantity,
    Release,
    TravelTime,
    UncertainNumber,
)
from mlmc_hpc.models.darcy.site.sums import averages, boundary_flow, in_wells
from mlmc_hpc.models.darcy.site.tracker import TARGET, Journeys, Tracker
from mlmc_hpc.models.darcy.site.upstream import Upstream

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Measure = Callable[[Flow], np.ndarray]


class Measures:
    """Makes a function of the flow for each quantity. Making and calling one are collective."""

    def __init__(self, properties: Properties, comm: Intracomm | None) -> None:
        self._properties, self._comm = properties, comm
        self._elements, self._part = properties.elements, properties.elements.part
        self._trackers: dict[Release, Tracker] = {}

    def of(self, quantity: Quantity) -> Measure:
        elements, corners = self._elements, self._part.dimension + 1
        match quantity:
            case BoundaryFlow():
                return boundary_flow(self._properties, quantity, self._total)
            case InWells():
                return in_wells(elements, self._properties.wells, quantity, self._total)
            case PressureAverages():
                return averages(elements, quantity, self._probes(quantity), self._total)
            case EffectivePermeability(direction):
                return partial(self._effective_permeability, np.array(direction, float))
            case UncertainNumber(number):
                return lambda flow: flow.aquifer.numbers[number]
            case FluxNorm():
                return self._flux_norm
            case PressureNorm():
                return self._pressure_norm
            case PressureField():
                return lambda flow: elements.datum + self._at_corners(flow.heads)
            case DrawdownField():
                return lambda flow: self._at_corners(flow.drawdown)
            case LogConductivityField():
                return lambda flow: flow.log_conductivity.repeat(corners, axis=0)
            case CaptureZone():
                upstream = Upstream(self._properties, quantity, self._comm)
                return lambda flow: upstream(flow.facet_flows).repeat(corners, 0)
            case TravelTime(release):
                return partial(self._travel_time, quantity, self._tracker(release))
            case Capture(release):
                return partial(self._capture, quantity, self._tracker(release))
            case Breakthrough():
                starts = quantity.starts(self._part.level)
                inside = starts[self._part.hierarchy.locate(starts)[0] >= 0]
                release = Release(tuple(map(tuple, inside)), quantity.target)
                return partial(self._breakthrough, quantity, self._tracker(release))
        raise TypeError(f"a site has no {quantity}")

    def _total(self, mine: np.ndarray) -> np.ndarray:
        return self._comm.allreduce(mine) if self._comm else mine

    def _effective_permeability(self, direction: np.ndarray, flow: Flow) -> np.ndarray:
        flux, slope = self._total(self._part.volumes @ (direction @ [flow.flux, flow.gradient]))
        return -flux / slope

    def _flux_norm(self, flow: Flow) -> np.ndarray:
        return self._total(self._part.volumes @ abs(flow.flux[:, 0]))

    def _at_corners(self, by_number: np.ndarray | None) -> np.ndarray:
        """By cell and vertex, as one axis."""
        assert by_number is not None
        basis = self._elements.basis(np.eye(self._part.dimension + 1))
        return (basis @ by_number[self._elements.numbers]).reshape(-1, by_number.shape[1])

    def _pressure_norm(self, flow: Flow) -> np.ndarray:
        """Over a simplex, ∫p² = volume · ((Σ pᵢ)² + Σ pᵢ²) / ((d + 1)(d + 2))."""
        size, heads = self._part.dimension + 1, self._elements.datum + self._at_corners(flow.heads)
        corners = heads.reshape(len(self._part), size, flow.aquifer.batch)
        squares = corners.sum(axis=1) ** 2 + (corners**2).sum(axis=1)
        return np.sqrt(self._total(self._part.volumes @ squares) / (size * (size + 1)))

    def _probes(self, quantity: PressureAverages) -> list[Probe]:
        lower, upper = np.array(quantity.boxes, float).swapaxes(0, 1)
        if (lower == upper).all():
            return at_points(self._part, lower)
        probes = [over_box(self._part, *box) for box in quantity.boxes]
        return [
            each._replace(weights=each.weights / self._total(each.weights.sum())) for each in probes
        ]

    def _tracker(self, release: Release) -> Tracker:
        if release not in self._trackers:
            self._trackers[release] = Tracker(self._properties, release, self._comm)
        return self._trackers[release]

    def _journeys(self, tracker: Tracker, flow: Flow) -> Journeys:
        if tracker.release not in flow.journeys:
            flow.journeys[tracker.release] = tracker(flow.facet_flows)
        found: Journeys = flow.journeys[tracker.release]
        return found

    def _travel_time(self, quantity: TravelTime, tracker: Tracker, flow: Flow) -> np.ndarray:
        journeys, limit = self._journeys(tracker, flow), quantity.release.target.limit
        if limit == np.inf:
            tracker.require_arrival(journeys)
        times = np.minimum(journeys.times, limit)[0 if quantity.scalar else slice(None)]
        return np.log10(times) if quantity.logarithm else times

    def _capture(self, quantity: Capture, tracker: Tracker, flow: Flow) -> np.ndarray:
        times, fates, _ = self._journeys(tracker, flow)
        captured = np.where(np.isnan(times), np.nan, fates == TARGET)
        return captured[0 if quantity.scalar else slice(None)]

    def _breakthrough(self, quantity: Breakthrough, tracker: Tracker, flow: Flow) -> np.ndarray:
        journeys = self._journeys(tracker, flow)
        times = quantity.retardation * journeys.times
        masses = journeys.remaining * np.exp(
            -quantity.decay * np.minimum(times, max(quantity.times))
        )
        return np.array([(masses * (times <= each)).mean(axis=0) for each in quantity.times])

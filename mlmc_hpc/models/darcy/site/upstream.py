"""Capture zones, by tracking particles backwards from the facets of the wells' cells.

Each particle stands for a tube with a known flow q. In a time Δt that tube passes the volume q Δt
of water, which is credited to the cell that it is in. So a cell that lies wholly in the zone gets
its own volume, but for the noise of a finite number of tubes.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.machine.jit import bare
from mlmc_hpc.models.darcy.site.aquifer import Properties
from mlmc_hpc.models.darcy.site.paths import (
    ARRIVED,
    CELL,
    ENTRY,
    MOVING,
    STATE,
    STEPS,
    TIME,
    TRAPPED,
    TUBE,
    Flows,
    Tracks,
    bar_rounding,
    cross,
    read_cell,
)
from mlmc_hpc.models.darcy.site.quantities import Boundaries, CaptureZone, Target, spread
from mlmc_hpc.models.darcy.site.tracks import Stepper, follow, particles_in, tracks_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_FEWEST = 16  # particles on a facet
_SPENT = 1e-7  # of a facet's flow, where recharge has supplied all the rest of a tube


class Upstream:
    """`count` is the number of particles on each facet.

    By default it grows faster than the cells across the zone, so that the noise falls like √h.
    """

    def __init__(
        self, properties: Properties, zone: CaptureZone, comm: Intracomm | None, count: int = 0
    ) -> None:
        part = self._part = properties.elements.part
        self._comm, self._limit, d = comm, zone.limit, part.dimension
        pumps = np.unique(properties.wells.all_cells[list(zone.wells)])
        self._pumps = pumps[part.holds(pumps)] - part.start
        nowhere = Boundaries(np.zeros_like(part.hierarchy.outline))
        tracks = tracks_of(properties, Target(nowhere), comm)
        tracks.is_goal[self._pumps] = True
        # Backwards, a particle leaves wherever water comes in.
        self._tracks = tracks._replace(sealed=np.zeros_like(tracks.sealed))

        beyond = tracks.beyond[self._pumps].ravel()
        beyond = np.concatenate(comm.allgather(beyond)) if comm else beyond
        cells = part.hierarchy.size(part.level)
        count = count or max(round(cells ** (1 - 0.5 / d) / (2 * d + 2)), _FEWEST)
        self._released = _on_facets(beyond[beyond >= 0], count if d > 1 else 1, d)

    def __call__(self, flows: Flows) -> np.ndarray:
        """The shares by cell and sample. Collective."""
        shares = np.zeros((len(flows.heads), len(self._part)))

        def move(particles: np.ndarray) -> None:
            _sweep(self._tracks, flows, particles, math.inf, self._limit, shares)

        follow(move, np.tile(self._released, (len(shares), 1, 1)), self._part, self._comm)
        shares[:, self._pumps] = (
            flows.loads[self._pumps].sum(axis=1).T < 0 if len(flows.loads) else 0
        )
        return shares.T

    def stepper(self, flows: Flows) -> Stepper:
        shares = np.zeros((1, len(self._part)))

        def move(particles: np.ndarray, steps: float) -> None:
            _sweep(self._tracks, flows, particles, steps, self._limit, shares)

        return self._released[None].copy(), move


def _on_facets(facets: np.ndarray, count: int, d: int) -> np.ndarray:
    """Particles that enter cells evenly through these facets, each given as (d + 1) · cell + i."""
    cuts = spread(count, d - 1)
    if d == 3:  # the square, pressed into a triangle without changing areas
        cuts = np.sqrt(cuts[:, :1]) * np.column_stack([cuts[:, 1], np.ones(count)])
    on_facet = np.diff(cuts, axis=1, prepend=0, append=1)
    cells, entries = np.divmod(facets, d + 1)
    positions = np.array([np.insert(on_facet, i, 0, axis=1) for i in entries]).reshape(-1, d + 1)
    particles = particles_in(cells.repeat(count), positions)
    particles[:, ENTRY], particles[:, TUBE] = entries.repeat(count), 1 / count
    return particles


@bare
def _sweep(
    tracks: Tracks,
    flows: Flows,
    particles: np.ndarray,
    most: float,
    limit: float,
    shares: np.ndarray,
) -> None:
    """As `paths.advance`, but backwards. TUBE is a share of the flow through the last facet.

    A path that comes back to a well's cell ends, as the tubes from there already stand for it.
    """
    outflow = tracks.outflow
    for sample in range(len(particles)):
        for number in range(particles.shape[1]):
            particle = particles[sample, number]
            while particle[STATE] == MOVING and particle[STEPS] < most:
                cell = int(particle[CELL]) - tracks.first_cell
                if not 0 <= cell < len(tracks.volumes):
                    break
                water, before = read_cell(tracks, flows, cell, sample), particle[TIME]
                tube = particle[TUBE] * outflow[int(particle[ENTRY])]
                if tracks.is_goal[cell] or tube <= 0 or particle[TUBE] < _SPENT:
                    particle[STATE] = ARRIVED
                    break
                for i in range(outflow.size):
                    outflow[i] = -outflow[i]
                total = bar_rounding(tracks, cell, particle)
                facet = cross(tracks, cell, water, total, particle)

                after = math.inf if particle[STATE] == TRAPPED else particle[TIME]
                # The tube's flow changes like exp(total · stay), with the stay in cell volumes.
                stay = (min(after, limit) - before) / water
                growth = math.expm1(total * stay)
                if stay < math.inf or total < 0:
                    shares[sample, cell] += tube * (growth / total if total else stay)
                if after >= limit or facet < 0:
                    particle[STATE] = ARRIVED
                else:
                    particle[TUBE] = tube * (1 + growth) / outflow[facet]

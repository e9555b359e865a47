"""What particles meet in one rank's cells, and how they are handed from rank to rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.meshes.part import Part
from mlmc_hpc.meshes.sharing import partners
from mlmc_hpc.models.darcy.site import paths
from mlmc_hpc.models.darcy.site.aquifer import Properties
from mlmc_hpc.models.darcy.site.paths import CELL, ENTRY, POSITION, PUMP, STATE, TUBE, Tracks
from mlmc_hpc.models.darcy.site.quantities import Target

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# Particles at their starts, and what moves them on until they have made so many steps.
Stepper = tuple[np.ndarray, Callable[[np.ndarray, float], None]]

_TURNS = 50  # a path that is this many times as long as one through every cell of level 0 circles
_SPIRAL = 50_000  # further steps, for a path that winds closely around an edge


def tracks_of(properties: Properties, target: Target, comm: Intracomm | None) -> Tracks:
    """Collective."""
    elements, exchanges = properties.elements, properties.elements.exchanges
    site, part, d = elements.site, elements.part, elements.part.dimension
    keys, entities = part.names(on_facets=True)
    numbers = np.arange(part.start * (d + 1), part.stop * (d + 1))
    beyond = partners(keys.ravel(), numbers, comm).reshape(keys.shape)

    may_drain = site.head_facets[entities]
    conducts = properties.conductance.known != 0
    is_uncertain = np.diff((properties.conductance.slopes + properties.inflow.slopes).indptr) > 0
    drains = (exchanges.facets >= 0) & (conducts | is_uncertain | (properties.inflow.known < 0))
    may_drain[exchanges.hosts[drains], exchanges.facets[drains]] = True

    is_goal = np.zeros(len(part), bool)
    for name in target.boundaries.conditions:
        is_goal[exchanges.hosts[exchanges.rows[name]]] = True
    pumps = [n for n, well in enumerate(site.wells) if well.rate < 0 or well.rate_std]
    hierarchy = part.hierarchy
    return Tracks(
        first_cell=part.start,
        beyond=beyond,
        sealed=(beyond < 0) & ~may_drain,
        goal=target.boundaries.facets[entities],
        river=(beyond >= 0) & may_drain,
        leaky=np.isin(np.arange(len(part)), exchanges.hosts[exchanges.facets < 0]),
        is_goal=is_goal,
        pumped=np.isin(np.arange(part.start, part.stop), properties.wells.all_cells[pumps]),
        volumes=part.volumes,
        corners=part.corners,
        box=np.array(target.box or np.outer([-np.inf, np.inf], np.ones(d)), float),
        most_steps=_SPIRAL
        + min(2 * hierarchy.size(part.level), _TURNS * hierarchy.size(0) << part.level),
        outflow=np.empty(d + 1),
    )


def particles_in(cells: np.ndarray, positions: np.ndarray) -> np.ndarray:
    particles = np.zeros((len(cells), POSITION + positions.shape[1]))
    particles[:, CELL], particles[:, POSITION:], particles[:, TUBE] = cells, positions, 1
    particles[:, ENTRY] = particles[:, PUMP] = -1
    return particles


def follow(
    move: Callable[[np.ndarray], None], particles: np.ndarray, part: Part, comm: Intracomm | None
) -> np.ndarray:
    """The particles at their ends, on every rank. `move` takes them through this rank's cells."""
    while (particles[..., STATE] == paths.MOVING).any():
        mine = part.holds(particles[..., CELL, None])
        move(particles)
        if comm:
            particles = comm.allreduce(particles * mine)
    return particles


def pathlines(stepper: Stepper, part: Part, limit: float) -> list[np.ndarray]:
    """The points of each particle's path in the first sample up to a time, on a rank alone."""
    particles, move = stepper
    lines: list[list[np.ndarray]] = [[] for _ in particles[0]]
    going = np.ones(len(lines), bool)
    for steps in range(1, len(part) + 1):
        going &= particles[0, :, paths.TIME] <= limit
        for n in np.flatnonzero(going):
            lines[n].append(particles[0, n, POSITION:] @ part.corners[int(particles[0, n, CELL])])
        going &= particles[0, :, STATE] == paths.MOVING
        if not going.any():
            break
        move(particles, steps)
    return [np.array(each) for each in lines if len(each) > 1]

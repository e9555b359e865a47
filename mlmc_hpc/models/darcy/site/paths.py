"""Exact particle paths in an RT0 velocity, through one rank's cells.

With flows Fᵢ out through a cell's facets, and S = Σ Fᵢ, the barycentric coordinates move on the
straight line λ + τ (S λ − F). That takes the time c · ln(1 + S τ) / S, where the capacity c is
d times the cell's volume of water.
"""

import math
from typing import NamedTuple

import numpy as np

from mlmc_hpc.machine.jit import bare, inlined

# A particle is a row of floats, which ranks exchange by adding up.
# STALLS counts the latest steps without progress. PUMP is the last cell of a pump that the particle
# was in; it first got there at PUMP_TIME, and has made so many VISITS. TUBE is the share of its
# water that rivers and leakage have left, and FLOW the flow through the last facet that it crossed.
STATE, CELL, ENTRY, TIME, STEPS, STALLS, PUMP, PUMP_TIME, VISITS, TUBE, FLOW = range(11)
POSITION = 11  # and onwards
MOVING, ARRIVED, TRAPPED, ASTRAY, CIRCLING, STALLED = range(6)

_MOST_STALLS = 200  # more steps than it takes to go once around any vertex or edge
_MOST_VISITS = 100  # a spiral into a pump narrows only like 1 / turns
_NO_PROGRESS = 1e-12  # barycentric
_ROUNDING = 1e-9  # of a cell's largest flow; a smaller outflow runs along its facet
_DRAINED = 1e-3  # of its tube's flow, at which a river or leakage has taken a particle


class Tracks(NamedTuple):
    """Arrays are by cell, then by facet or vertex."""

    first_cell: int
    beyond: np.ndarray  # (d + 1) · cell + facet as the neighbour knows it, or −1
    sealed: np.ndarray  # whether the boundary conditions allow no outflow
    goal: np.ndarray
    river: np.ndarray  # whether a condition holds on a facet inside the mesh
    leaky: np.ndarray  # by cell, as are the next three: whether it has an exchange inside it
    is_goal: np.ndarray
    pumped: np.ndarray
    volumes: np.ndarray
    corners: np.ndarray
    box: np.ndarray  # (2, d), and infinite if there is none
    most_steps: int
    outflow: np.ndarray  # room for a cell's flows


class Flows(NamedTuple):
    """The flows out of a cell are load − k M p. Paths meet few cells, so only theirs are formed."""

    matrices: np.ndarray  # M, by cell
    numbers: np.ndarray  # of each cell's heads
    heads: np.ndarray  # by sample and number
    conductivity: np.ndarray  # by sample and cell
    loads: np.ndarray  # by cell, facet and sample; or empty if there are none
    pores: np.ndarray  # by cell and sample; or with one column


@inlined
def read_cell(tracks: Tracks, flows: Flows, cell: int, sample: int) -> float:
    """Puts the cell's flows into `tracks.outflow`, and gives its volume of water."""
    outflow, heads = tracks.outflow, flows.heads[sample]
    for i in range(outflow.size):
        product = 0.0
        for j in range(outflow.size):
            product += flows.matrices[cell, i, j] * heads[flows.numbers[cell, j]]
        outflow[i] = -flows.conductivity[sample, cell] * product
        if len(flows.loads):
            outflow[i] += flows.loads[cell, i, sample]
    return tracks.volumes[cell] * flows.pores[cell, min(sample, flows.pores.shape[1] - 1)]


@bare
def advance(tracks: Tracks, flows: Flows, particles: np.ndarray, most: float) -> None:
    """Move particles (batch, starts, …) until they stop or enter another rank's cells.

    They pause after `most` steps in all.
    """
    for sample in range(len(particles)):
        for number in range(particles.shape[1]):
            particle = particles[sample, number]
            while particle[STATE] == MOVING and particle[STEPS] < most:
                cell, entry = int(particle[CELL]) - tracks.first_cell, int(particle[ENTRY])
                if not 0 <= cell < len(tracks.volumes):
                    break
                if tracks.is_goal[cell]:
                    particle[STATE] = ARRIVED
                    break
                water, before = read_cell(tracks, flows, cell, sample), particle[TIME]
                if entry >= 0 and tracks.river[cell, entry]:
                    _drain(particle, -tracks.outflow[entry] / particle[FLOW])
                    if particle[STATE] == ASTRAY:
                        break
                if tracks.pumped[cell]:
                    _visit_pump(particle)
                total = bar_rounding(tracks, cell, particle)
                cross(tracks, cell, water, total, particle)
                if tracks.leaky[cell] and not tracks.pumped[cell]:
                    _drain(particle, math.exp(total * (particle[TIME] - before) / water))


@inlined
def bar_rounding(tracks: Tracks, cell: int, particle: np.ndarray) -> float:
    """Clears the outflows that only rounding lets a particle leave by, and sums the rest."""
    outflow, least, total = tracks.outflow, 0.0, 0.0
    for i in range(outflow.size):
        least = max(least, _ROUNDING * abs(outflow[i]))
    for i in range(outflow.size):
        barred = outflow[i] < least or tracks.sealed[cell, i] or i == particle[ENTRY]
        if barred and outflow[i] > -least:
            outflow[i] = 0.0
        total += outflow[i]
    return total


@inlined
def _drain(particle: np.ndarray, share: float) -> None:
    particle[TUBE] *= min(share, 1)
    if particle[STATE] == TRAPPED or (particle[STATE] == MOVING and particle[TUBE] < _DRAINED):
        particle[STATE] = ASTRAY


@inlined
def _visit_pump(particle: np.ndarray) -> None:
    if particle[PUMP] != particle[CELL]:
        particle[PUMP], particle[PUMP_TIME], particle[VISITS] = particle[CELL], particle[TIME], 0
    particle[VISITS] += 1


@inlined
def cross(tracks: Tracks, cell: int, water: float, total: float, particle: np.ndarray) -> int:
    """Moves a particle through a cell with this volume of water. Gives its way out, or −1."""
    position, outflow = particle[POSITION:], tracks.outflow
    if math.isnan(total):
        particle[STATE], particle[TIME] = ARRIVED, math.nan
        return -1
    span, facet = math.inf, -1
    if tracks.box[0, 0] > -math.inf:
        span = _to_wall(tracks, cell, outflow, position)
    for i in range(outflow.size):
        fall = outflow[i] - total * position[i]
        if outflow[i] > 0 and fall > 0 and position[i] / fall < span:
            span, facet = position[i] / fall, i
    if span == math.inf or total * span <= -1:
        particle[STATE] = TRAPPED
        return -1

    growth, capacity = total * span, (outflow.size - 1) * water
    particle[TIME] += capacity * span * (math.log1p(growth) / growth if growth else 1)
    progress = whole = 0.0
    for i in range(outflow.size):
        change = span * (total * position[i] - outflow[i])
        position[i], progress = max(position[i] + change, 0), progress + abs(change)
        whole += position[i]
    particle[STALLS] = particle[STALLS] + 1 if progress < _NO_PROGRESS else 0
    for i in range(outflow.size):
        position[i] /= whole
    particle[STEPS] += 1
    if facet < 0 or tracks.goal[cell, facet]:
        particle[STATE] = ARRIVED
    elif tracks.beyond[cell, facet] < 0:
        particle[STATE] = ASTRAY
    elif particle[STALLS] > _MOST_STALLS:
        particle[STATE] = STALLED
    elif particle[STEPS] > tracks.most_steps or particle[VISITS] > _MOST_VISITS:
        particle[STATE] = CIRCLING
    else:
        particle[CELL], entry = divmod(tracks.beyond[cell, facet], outflow.size)
        # Both cells list the facet's vertices in one order, so only the zero changes its place.
        step = 1 if entry > facet else -1
        for i in range(facet, entry, step):
            position[i] = position[i + step]
        position[entry], particle[ENTRY], particle[FLOW] = 0, entry, outflow[facet]
    return facet


@inlined
def _to_wall(tracks: Tracks, cell: int, outflow: np.ndarray, position: np.ndarray) -> float:
    """The τ at which the line leaves the box."""
    span, corners = math.inf, tracks.corners[cell]
    for axis in range(corners.shape[1]):
        x, speed = corners[0, axis], 0.0
        for i in range(1, position.size):
            x += position[i] * (corners[i, axis] - corners[0, axis])
        for i in range(position.size):
            speed += outflow[i] * (x - corners[i, axis])
        if speed:
            span = min(span, max((tracks.box[int(speed > 0), axis] - x) / speed, 0))
    return span

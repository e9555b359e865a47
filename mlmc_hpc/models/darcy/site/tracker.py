"""Travel times and fates of particles, which are handed from rank to rank.

The discrete flow may turn around an edge or a vertex, which the true one never does. A particle
exactly there would go round without moving, so it is released again, a little to one side.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlmc_hpc.models.darcy.site import paths
from mlmc_hpc.models.darcy.site.aquifer import Properties
from mlmc_hpc.models.darcy.site.paths import CELL, PUMP, STATE, TIME
from mlmc_hpc.models.darcy.site.quantities import Release
from mlmc_hpc.models.darcy.site.tracks import Stepper, follow, particles_in, tracks_of

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

FATES = ("target", "well", "other_boundary", "max_time")
TARGET, WELL, OTHER_BOUNDARY, MAX_TIME = range(4)

# Of a release, in cells. All but the first are to leave eddies.
_SHIFTS = (1e-3, 1e-2, 0.1, 0.5, 1)
_CIRCLES = "never leaves: it circles around a well, or in a discrete eddy"
_CAUSES = {
    paths.TRAPPED: "never leaves: it ends in a well, a sink or still water",
    paths.ASTRAY: "never arrives: it leaves by another boundary",
    paths.CIRCLING: _CIRCLES,
    paths.STALLED: _CIRCLES,
}


class ParticleError(ArithmeticError):
    """A particle has no travel time."""


class Journeys(NamedTuple):
    times: np.ndarray  # (starts, batch), and infinite for a particle that never arrives
    fates: np.ndarray
    particles: np.ndarray  # (batch, starts, …), as they ended

    @property
    def remaining(self) -> np.ndarray:
        """The share of each one's water that rivers and leakage have not taken on the way."""
        return self.particles[..., paths.TUBE].T


class Tracker:
    def __init__(self, properties: Properties, release: Release, comm: Intracomm | None) -> None:
        self.release, self._part, self._comm = release, properties.elements.part, comm
        self._tracks = tracks_of(properties, release.target, comm)
        self._goals = properties.wells.all_cells[list(release.target.wells)]
        self._starts = np.array(release.starts, float)
        self._released = self._particles_at(self._starts)

    def __call__(self, flows: paths.Flows) -> Journeys:
        """Collective."""

        def move(particles: np.ndarray) -> None:
            paths.advance(self._tracks, flows, particles, np.inf)

        particles = np.tile(self._released, (len(flows.heads), 1, 1))
        particles = follow(move, particles, self._part, self._comm)
        if self._stuck(particles, _SHIFTS[0]).any():
            for shift, released in self._beside:
                again = self._stuck(particles, shift) & (released[:, CELL] >= 0)
                particles = np.where(again[..., None], released, particles)
                particles = follow(move, particles, self._part, self._comm)

        state = particles[..., STATE]
        ends = [state == paths.ARRIVED, state == paths.ASTRAY, _is_at_pump(particles)]
        fates = np.select(ends, [TARGET, OTHER_BOUNDARY, WELL], MAX_TIME)
        time = np.where(fates == WELL, particles[..., paths.PUMP_TIME], particles[..., TIME])
        if self._goals.size:
            fates[(fates == WELL) & np.isin(particles[..., PUMP], self._goals)] = TARGET
        late = time > self.release.target.limit
        times = np.where(fates == TARGET, time, np.inf)
        return Journeys(times.T, np.where(late, MAX_TIME, fates).T, particles)

    def require_arrival(self, journeys: Journeys) -> None:
        for sample, start in np.argwhere(np.isinf(journeys.times.T)):
            particle = journeys.particles[sample, start]
            raise ParticleError(self._cause(self.release.starts[start], particle))

    def stepper(self, flows: paths.Flows) -> Stepper:
        def move(particles: np.ndarray, steps: float) -> None:
            paths.advance(self._tracks, flows, particles, steps)

        return self._released[None].copy(), move

    def _particles_at(self, points: np.ndarray) -> np.ndarray:
        return particles_in(*self._part.hierarchy.locate(points, self._part.level))

    def _stuck(self, particles: np.ndarray, shift: float) -> np.ndarray:
        """A mask of the particles that the mesh holds back, and that a shifted start may free."""
        state, unmoved = particles[..., STATE], particles[..., TIME] == 0
        free = ~_is_at_pump(particles)
        in_eddy = (state == paths.CIRCLING) & free
        if shift > _SHIFTS[0]:
            return in_eddy
        # A cell in a corner between two walls has no flow, but a neighbour has.
        on_facet = (self._released[:, paths.POSITION :] == 0).any(axis=1)
        beside_flow = (state == paths.TRAPPED) & unmoved & on_facet & free
        return in_eddy | beside_flow | ((state == paths.STALLED) & (unmoved | free))

    @cached_property
    def _beside(self) -> list[tuple[float, np.ndarray]]:
        """Each shift with the particles that it releases, once for each of 2 (d + 1) directions."""
        part, size = self._part, self._part.dimension + 1
        cells = self._released[:, CELL].astype(int) >> part.dimension * part.level
        # Irrational weights give directions that run along no facet.
        weights = np.sqrt([2, 3, 5, 7][:size])
        arms = (np.eye(size) - weights / weights.sum()) @ part.hierarchy.corners[cells]
        directions = np.concatenate([arms, -arms], axis=1).swapaxes(0, 1) / 2**part.level
        points = self._starts + np.multiply.outer(_SHIFTS, directions)
        released = self._particles_at(points.reshape(-1, part.dimension)).reshape(
            *points.shape[:3], -1
        )
        lower, upper = self._tracks.box
        released[((points <= lower) | (points >= upper)).any(axis=-1), CELL] = -1
        return [(shift, one) for shift, each in zip(_SHIFTS, released, strict=True) for one in each]

    def _cause(self, start: tuple[float, ...], particle: np.ndarray) -> str:
        part = self._part
        corners = part.hierarchy.corners[int(particle[CELL]) >> part.dimension * part.level]
        near = ", ".join(f"{x:.7g}" for x in corners.mean(axis=0))
        return (
            f"the particle from {list(start)} {_CAUSES[int(particle[STATE])]}, near [{near}] on "
            f"level {part.level}. Give the quantity a max_time to count such particles as that."
        )


def _is_at_pump(particles: np.ndarray) -> np.ndarray:
    """Which particles that never leave are trapped in a pump's cell, or circle through it."""
    return np.asarray(
        (particles[..., CELL] == particles[..., PUMP]) | (particles[..., paths.VISITS] > 2)
    )

"""Travel times, with particles handed from rank to rank."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.meshes.sharing import partners
from mlmc_hpc.models.darcy.site import paths
from mlmc_hpc.models.darcy.site.description import Journey
from mlmc_hpc.models.darcy.site.elements import Elements
from mlmc_hpc.models.darcy.site.paths import CELL, ENTRY, MOVING, POSITION, STATE, TIME

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_TURNS = 50  # a path that is this many times as long as one through every cell of level 0 circles
_FATES = {
    paths.TRAPPED: "never leaves: it ends in a well, a sink or still water",
    paths.ASTRAY: "never arrives: it leaves by another boundary",
    paths.CIRCLING: "never leaves: it circles around a well, or in a discrete eddy",
}


class ParticleError(ArithmeticError):
    """A particle has no travel time."""


class Tracker:
    def __init__(
        self, elements: Elements, storage: np.ndarray, journey: Journey, comm: Intracomm | None
    ) -> None:
        part = self._part = elements.part
        self._journey, self._comm, d = journey, comm, part.dimension
        keys, entities = part.names(on_facets=True)
        numbers = np.arange(part.start * (d + 1), part.stop * (d + 1))
        beyond = partners(keys.ravel(), numbers, comm).reshape(keys.shape)
        self._tracks = paths.Tracks(
            part.start,
            beyond,
            (beyond < 0) & ~elements.site.head_facets[entities] & (elements.inflows >= 0),
            journey.facets[entities],
            d * part.volumes * storage,
            part.corners,
            np.array(journey.box or np.outer([-np.inf, np.inf], np.ones(d)), float),
            min(2 * part.hierarchy.size(part.level), _TURNS * part.hierarchy.size(0) << part.level)
            + 100,
        )
        self._released = np.zeros((len(journey.starts), POSITION + d + 1))
        located = part.hierarchy.locate(np.array(journey.starts, float), part.level)
        self._released[:, CELL], self._released[:, POSITION:] = located
        self._released[:, ENTRY] = -1

    def __call__(self, flows: np.ndarray) -> np.ndarray:
        """Times of shape (starts, batch), for flows by cell, facet and sample. Collective."""
        particles = np.tile(self._released, (flows.shape[2], 1, 1))
        while (particles[..., STATE] == MOVING).any():
            mine = self._part.holds(particles[..., CELL, None])
            paths.advance(self._tracks, flows, particles)
            if self._comm:
                particles = self._comm.allreduce(particles * mine)

        arrived = particles[..., STATE] == paths.ARRIVED
        if self._journey.limit == np.inf and not arrived.all():
            sample, start = np.argwhere(~arrived)[0]
            raise ParticleError(self._fate(self._journey.starts[start], particles[sample, start]))
        return np.minimum(np.where(arrived, particles[..., TIME], np.inf), self._journey.limit).T

    def _fate(self, start: tuple[float, ...], particle: np.ndarray) -> str:
        part = self._part
        corners = part.hierarchy.corners[int(particle[CELL]) >> part.dimension * part.level]
        near = ", ".join(f"{x:.7g}" for x in corners.mean(axis=0))
        return (
            f"the particle from {list(start)} {_FATES[int(particle[STATE])]}, near [{near}] on "
            f"level {part.level}. Give the quantity a max_time to count such particles as that."
        )

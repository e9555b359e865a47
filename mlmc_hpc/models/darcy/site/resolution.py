"""What a level's mesh is too coarse for. All coarser meshes agree, so the bias test is blind."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.meshes.part import Part
from mlmc_hpc.meshes.probes import over_box
from mlmc_hpc.models.darcy.site.description import Site, Zoning
from mlmc_hpc.models.darcy.site.flow import Flow
from mlmc_hpc.models.darcy.site.quantities import Tracked

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_VOLUME_ERROR = 0.02
_PASSING = 0.5  # the flow out of a pump's cell, per unit that it draws


def misshapen_zones(site: Site, part: Part, comm: Intracomm | None) -> Iterator[tuple[str, str]]:
    """The names of boxes whose cells have another volume than they do, each with a warning."""
    for name, extent in zip(list(site.zones)[1:], site.zoning.extents, strict=True):
        if isinstance(extent, np.ndarray):
            continue
        inside = Zoning([extent])(part.centres, part.ancestors) > 0
        volumes = np.array([part.volumes[inside].sum(), over_box(part, *extent).weights.sum()])
        meshed, true = comm.allreduce(volumes) if comm else volumes
        if abs(meshed - true) > _VOLUME_ERROR * true:
            warning = (
                f"its cells on level {part.level} have {meshed / true:.0%} of its volume, which "
                "the error bar may not show. Put its sides on the cells' edges, or use a mesh."
            )
            yield name, warning


def weak_pumps(
    site: Site, part: Part, median_flow: Callable[[], Flow], comm: Intracomm | None
) -> Iterator[tuple[str, str]]:
    """The names of pumps whose cell water flows through, each with a warning."""
    pumps = [well for well in site.wells if well.rate < 0]
    if not (pumps and any(isinstance(each, Tracked) for each in site.quantities.values())):
        return
    cells = site.hierarchy.locate(np.array([well.at for well in pumps], float), part.level)[0]
    mine, passing = part.holds(cells), np.zeros(len(pumps))
    flow = median_flow()
    flows = flow.elements.hosting @ flow.residuals[..., 0]
    passing[mine] = flows[cells[mine] - part.start].clip(0).sum(axis=1)
    for well, passed in zip(pumps, comm.allreduce(passing) if comm else passing, strict=True):
        if passed > -_PASSING * well.rate:
            warning = (
                f"its capture zone is narrower than its cell on level {part.level}, so particles "
                "pass it that it would capture, and the error bar does not show that. If their "
                "paths come near it, refine the mesh there."
            )
            yield well.name, warning

"""What a site's maps show: its wells, boundaries, rivers and releases, and some pathlines."""

import itertools

import numpy as np

from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.models.darcy.site.description import Area, Curve, Site
from mlmc_hpc.models.darcy.site.flow import Flow
from mlmc_hpc.models.darcy.site.quantities import (
    Breakthrough,
    Capture,
    CaptureZone,
    Release,
    TravelTime,
)
from mlmc_hpc.models.darcy.site.tracker import Tracker
from mlmc_hpc.models.darcy.site.tracks import pathlines
from mlmc_hpc.models.darcy.site.upstream import Upstream

_LINES = 12  # at most from one release, and about as many into one well


def features(site: Site, flow: Flow | None) -> Overlay:
    """The pathlines are those of `flow`, which one rank holds whole."""
    boundaries, rivers = dict[str, np.ndarray](), dict[str, np.ndarray]()
    for name, condition in site.conditions.items():
        if isinstance(extent := condition.extent, Curve):
            rivers[name] = _with_height(site, np.array([*itertools.pairwise(extent.points)]))
        elif not isinstance(extent, Area) and site.hierarchy.dimension > 1:
            is_inside = (extent & ~site.hierarchy.outline).any()
            (rivers if is_inside else boundaries)[name] = _edges(site, extent)
    releases = _releases(site)
    return Overlay(
        wells={well.name.removeprefix("wells."): well.at for well in site.wells},
        boundaries=boundaries,
        rivers=rivers,
        releases=[start for release, _ in releases for start in release.starts],
        pathlines=_pathlines(site, releases, flow) if flow else (),
        probabilities=[n for n, each in site.quantities.items() if isinstance(each, CaptureZone)],
    )


def _releases(site: Site) -> list[tuple[Release, float]]:
    """Each with the time for which it is followed."""
    found = {}
    for each in site.quantities.values():
        if isinstance(each, TravelTime | Capture):
            found[each.release] = each.release.target.limit
        elif isinstance(each, Breakthrough):
            starts = tuple(map(tuple, each.starts(0)))
            found[Release(starts, each.target)] = max(each.times) / each.retardation
    return list(found.items())


def _pathlines(site: Site, releases: list[tuple[Release, float]], flow: Flow) -> list[np.ndarray]:
    properties, part, lines = flow.aquifer.properties, flow.elements.part, []
    for release, limit in releases:
        some = Release(release.starts[:: -(-len(release.starts) // _LINES)], release.target)
        lines += pathlines(Tracker(properties, some, None).stepper(flow.facet_flows), part, limit)
    for zone in (each for each in site.quantities.values() if isinstance(each, CaptureZone)):
        upstream = Upstream(properties, zone, None, _LINES // (part.dimension + 1))
        wells = np.array([site.wells[n].at for n in zone.wells])
        for line in pathlines(upstream.stepper(flow.facet_flows), part, zone.limit):
            lines.append(np.vstack([wells[np.linalg.norm(wells - line[0], axis=1).argmin()], line]))
    return lines


def _edges(site: Site, facets: np.ndarray) -> np.ndarray:
    """Those that belong to just one of the facets, or in two dimensions the facets themselves."""
    hierarchy, size = site.hierarchy, site.hierarchy.dimension + 1
    cells, apexes = np.nonzero(facets[hierarchy.facets])
    others = np.array([np.delete(np.arange(size), i) for i in range(size)])
    vertices = np.unique(hierarchy.cells[cells[:, None], others[apexes]], axis=0)
    edges = vertices[:, [*itertools.combinations(range(size - 1), 2)]].reshape(-1, 2)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    return hierarchy.mesh.points[edges[counts == 1]]


def _with_height(site: Site, plan: np.ndarray) -> np.ndarray:
    top = site.hierarchy.mesh.points[:, 2:].max(axis=0)
    return np.concatenate([plan, np.broadcast_to(top, (*plan.shape[:2], top.size))], axis=2)

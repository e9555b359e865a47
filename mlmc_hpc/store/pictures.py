"""The optional parts of a run file from which it is drawn without its model."""

from collections.abc import Mapping

import h5py
import numpy as np

from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.store.datasets import get_json, get_tree, put, put_json, put_tree
from mlmc_hpc.store.timeline import Timeline
from mlmc_hpc.store.trees import Format

Field = tuple[np.ndarray, np.ndarray, np.ndarray]  # points, cells and values

_OVERLAY = Format(
    Overlay, "crs length_unit units wells boundaries rivers releases pathlines probabilities"
)


def put_solutions(file: h5py.File, solutions: Mapping[str, Field]) -> None:
    """Numbered, since a user's name may be anything. The statistics of a field link to its mesh."""
    if not solutions:
        return
    put_json(file, "solutions/names", list(solutions))
    written: dict[int, h5py.Dataset] = {}
    for number, arrays in enumerate(solutions.values()):
        group = file.create_group(f"solutions/{number}")
        for name, array in zip(("points", "cells", "values"), arrays, strict=True):
            if id(array) in written:
                group[name] = written[id(array)]
            else:
                written[id(array)] = put(group, name, array)


def get_solutions(file: h5py.File) -> dict[str, Field]:
    if "solutions" not in list(file):
        return {}
    read: dict[h5py.Dataset, np.ndarray] = {}

    def array(number: int, name: str) -> np.ndarray:
        dataset = file[f"solutions/{number}/{name}"]
        if dataset not in read:
            read[dataset] = dataset[()]
        return read[dataset]

    return {
        name: (array(number, "points"), array(number, "cells"), array(number, "values"))
        for number, name in enumerate(get_json(file, "solutions/names"))
    }


def put_overlay(file: h5py.File, overlay: Overlay | None) -> None:
    if overlay is None:
        return
    # There may be thousands of wells, and an array would be a dataset.
    wells = {name: np.ravel(point).tolist() for name, point in overlay.wells.items()}
    lists = {"wells": wells, "probabilities": sorted(overlay.probabilities)}
    put_tree(file.create_group("overlay"), _OVERLAY.tree(overlay) | lists)


def get_overlay(file: h5py.File) -> Overlay | None:
    return _OVERLAY.value(get_tree(file["overlay"])) if "overlay" in list(file) else None


def put_timeline(file: h5py.File, timeline: Timeline | None) -> None:
    if timeline is None:
        return
    group, busy = file.create_group("timeline"), list(timeline.busy.values())
    group.attrs.update(width=timeline.width, end=timeline.end)
    put(group, "jobs", np.array(timeline.jobs, float).reshape(-1, 2))
    put(group, "present", timeline.present)
    put(group, "terms", np.array(list(timeline.busy), np.int64))
    put(group, "busy", np.array(busy, np.float32).reshape(len(busy), *timeline.present.shape))


def get_timeline(file: h5py.File) -> Timeline | None:
    if "timeline" not in list(file):
        return None
    group = file["timeline"]
    return Timeline(
        width=float(group.attrs["width"]),
        end=float(group.attrs["end"]),
        present=group["present"][()],
        busy=dict(zip(group["terms"][()].tolist(), group["busy"][()], strict=True)),
        jobs=[(start, int(ranks)) for start, ranks in group["jobs"][()].tolist()],
    )

"""What a model tells of its site, so that maps can be drawn and exported without the model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec

import numpy as np
from numpy.typing import ArrayLike

from mlmc_hpc.errors import InputError


@dataclass(frozen=True, eq=False)
class Overlay:
    """Points have the d coordinates of the model's meshes. Every part is optional."""

    crs: str | None = None  # the coordinate reference system, such as "EPSG:32613"
    length_unit: str | None = None  # of the coordinates
    units: Mapping[str, str] = field(default_factory=dict)  # by output
    wells: Mapping[str, ArrayLike] = field(default_factory=dict)  # a point each
    # By name, segments (n, 2, d). The boundaries are those that have a condition.
    boundaries: Mapping[str, ArrayLike] = field(default_factory=dict)
    rivers: Mapping[str, ArrayLike] = field(default_factory=dict)
    releases: ArrayLike = ()  # (n, d), where particles start
    pathlines: Sequence[ArrayLike] = ()  # (n, d) each
    # The whole fields that are 0 or 1, so that their means are maps of a probability.
    probabilities: Collection[str] = frozenset()

    def __post_init__(self) -> None:
        """Plain copies, which can be stored and sent to other ranks."""
        plain = {
            "units": dict(self.units),
            "releases": np.array(self.releases, float),
            "pathlines": [np.array(each, float) for each in self.pathlines],
            "probabilities": frozenset(self.probabilities),
        }
        for part in ("wells", "boundaries", "rivers"):
            plain[part] = {key: np.array(each, float) for key, each in getattr(self, part).items()}
        vars(self).update(plain)


def check_crs(key: str, text: str) -> None:
    """Refuses a coordinate reference system that rasterio, if it is installed, does not know."""
    if not find_spec("rasterio"):
        return
    import rasterio
    from rasterio.crs import CRS

    try:
        with rasterio.Env():  # or GDAL prints the error too
            known = bool(CRS.from_string(text))
    except (ValueError, TypeError):
        known = False
    if not known:
        raise InputError(
            f"{key}: is {text!r:.80}, which is not a known coordinate reference system. Give a "
            'code such as "EPSG:32613", or the system as WKT.'
        )

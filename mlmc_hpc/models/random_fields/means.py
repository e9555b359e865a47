"""The mean of a field: a linear function, or a map of g or of k."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.models.random_fields.geometry import Extent, Geometry
from mlmc_hpc.models.random_fields.geometry_keys import LinearSection
from mlmc_hpc.models.random_fields.keys import FieldSection
from mlmc_hpc.models.random_fields.spatial import Spatial


def mean_of(
    key: str,
    section: FieldSection,
    geometry: Geometry,
    wells: np.ndarray | None,
    extent: Extent | None,
) -> Spatial:
    """A map is needed in the `extent`, by default the domain, and is also read at the wells."""
    key, given, is_log = f"{key}.mean", section.mean, section.distribution == "lognormal"
    if isinstance(given, LinearSection):
        linear = geometry.linear(key, given)
        values = linear(geometry.domain.corners)
        return Spatial(linear, float(values.min()), float(values.max()))
    if given.scale not in (None, "raw") and not is_log:
        raise InputError(f'{key}.scale: "{given.scale}" applies only to a lognormal field')

    options: dict[str, Any] = {} if wells is None else {"wells": wells}
    if given.scale and is_log:
        options["convert"] = lambda values: _gaussian(values, given.scale, section.minimum)
        options["unusable"] = (
            f'with scale = "{given.scale}", gives k ≤ {section.minimum:g} where it is needed, but '
            "k must be above the field's minimum; correct the scale or the map"
        )
    # A field may be specified again, as for chains, when its file has changed or gone.
    mean = geometry.maps.get(key) or geometry.spatial(key, given, cells=extent, **options)
    if is_log and not given.scale and mean.lowest > 0:
        doubt = (
            f"{key}: {given.map} is taken as the natural logarithm, but has only positive values, "
            f'from {mean.lowest:.3g} to {mean.highest:.3g}. Add scale = "raw" if it holds k '
            'itself, or else scale = "ln".'
        )
        return replace(mean, notes=(*mean.notes, doubt))
    return mean


def _gaussian(values: np.ndarray, scale: str | None, minimum: float) -> np.ndarray:
    """g = ln(k − minimum)."""
    logarithms = np.log(values) if scale == "raw" else values
    if scale == "log10":
        logarithms = math.log(10) * values
    return logarithms + np.log1p(-minimum / np.exp(logarithms)) if minimum else logarithms

"""From the keys of [conditioning] and their wells to the measurements of a Gaussian field."""

import hashlib

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.models.random_fields.boreholes import Boreholes
from mlmc_hpc.models.random_fields.coordinates import hint_at_degrees
from mlmc_hpc.models.random_fields.geometry import Geometry
from mlmc_hpc.models.random_fields.keys import ConditioningSection
from mlmc_hpc.tables.rows import name_rows


def require_usable_keys(keys: ConditioningSection, geometry: Geometry) -> None:
    if len(keys.coordinates) != geometry.dimension:
        raise InputError(
            f"conditioning.coordinates: name a column for each of the {geometry.dimension} axes"
        )
    if {"noise_std", "nugget"} <= set(keys.fit):
        raise InputError(
            'conditioning.fit: wells cannot tell "nugget" from "noise_std"; set one, and fit the '
            "other"
        )
    if keys.duplicates == "keep" and not (keys.noise_std or "noise_std" in keys.fit):
        raise InputError('conditioning.duplicates: "keep" needs noise_std, set or fitted')


def require_a_well_inside(
    keys: ConditioningSection, wells: Boreholes, geometry: Geometry, key: str = "coordinates"
) -> None:
    if not geometry.contains(wells.points).any():
        raise InputError(
            f"conditioning.{key}: no well lies in the domain, which {geometry.span}; the "
            f"wells span {wells.points.min(axis=0).tolist()} to "
            f"{wells.points.max(axis=0).tolist()}. "
            "Check the order of the columns, and their units."
            + hint_at_degrees(geometry.domain, keys, wells)
        )


def gaussian_values(
    key: str, minimum: float, log_values: np.ndarray, rows: np.ndarray, file: str
) -> np.ndarray:
    """g = ln(k − minimum), from ln k."""
    if (low := np.exp(log_values) <= minimum).any():
        raise InputError(
            f"{key}.minimum: must be below every measured value, but is not in "
            f"{name_rows(rows[low].tolist())} of {file}"
        )
    return log_values + np.log1p(-minimum / np.exp(log_values))


def digest_of(wells: Boreholes) -> str:
    """A digest of the wells' numbers, so that a table may be saved again in another form."""
    numbers = np.column_stack([wells.points, wells.log_values]).ravel()
    return hashlib.sha256(" ".join(f"{x:.10g}" for x in numbers).encode()).hexdigest()[:16]

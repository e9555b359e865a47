"""What each zone of a site sets: its field, and the other properties of its rock."""

from dataclasses import replace
from typing import Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.models.darcy.assembly.geology import Geology
from mlmc_hpc.models.darcy.assembly.parameters import Parameters
from mlmc_hpc.models.darcy.keys import Keys, Tables
from mlmc_hpc.models.darcy.quantity_keys import Tracking
from mlmc_hpc.models.darcy.site.description import Zone
from mlmc_hpc.models.darcy.site.parameters import Parameter
from mlmc_hpc.models.darcy.site_keys import AnisotropySection, Rock

_PARAMETERS = ("porosity", "thickness", "storage", "recharge")


def site_zones(
    study: Tables, model: Keys, geology: Geology, parameters: Parameters
) -> dict[str, Zone]:
    """The zones by key, beginning with "field", which fills what the others leave.

    A zone with a field of its own is other rock. What it does not give is that of [model], but for
    the recharge, which stays as it is beneath it.
    """
    if any(isinstance(each, Tracking) for each in study.quantities.values()) and not model.porosity:
        _require_of_zones(geology, "porosity", "a travel time")
    if study.time and not model.storage:
        _require_of_zones(geology, "storage", "transient flow")

    fields, one = {spec.key: spec.field for spec in geology.specs}, Parameter.constant(1)
    base = replace(Zone(fields["field"], one, one), **_given("model", model, parameters))
    zones = {"field": base}
    is_anisotropic = any(each.anisotropy for each in (model, *geology.zones.values()))
    if is_anisotropic and base.anisotropy is None:
        base = replace(base, anisotropy=np.eye(parameters.geometry.dimension))
    for key, keys in geology.zones.items():
        own = Zone(None)
        if not keys.keeps_field:
            own = replace(base, log_conductivity=fields[key], recharge=None)
        zones[key] = replace(own, **_given(key, keys, parameters, cells=geology.extents[key]))
    return zones


def _given(key: str, rock: Rock, parameters: Parameters, **part: Any) -> dict[str, Any]:
    dimension = parameters.geometry.dimension
    if rock.thickness and dimension == 3:
        raise InputError(f"{key}.thickness: does not apply in three dimensions; remove it")
    given: dict[str, Any] = {
        name: parameters(f"{key}.{name}", section, **part)
        for name in _PARAMETERS
        if (section := getattr(rock, name))
    }
    if rock.anisotropy:
        given["anisotropy"] = _tensor(f"{key}.anisotropy", rock.anisotropy, dimension)
    return given


def _tensor(key: str, keys: AnisotropySection, dimension: int) -> np.ndarray:
    if dimension == 1:
        raise InputError(f"{key}: does not apply in one dimension; remove it")
    if dimension == 2 and keys.vertical != 1:
        raise InputError(
            f"{key}.vertical: applies only in three dimensions; in a vertical section, use ratio"
        )
    cos, sin = np.cos(np.radians(keys.angle)), np.sin(np.radians(keys.angle))
    axes = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    tensor = axes * [keys.ratio**0.5, keys.ratio**-0.5, keys.vertical] @ axes.T
    return tensor[:dimension, :dimension]


def _require_of_zones(geology: Geology, name: str, user: str) -> None:
    given = {key: getattr(zone, name) for key, zone in geology.zones.items()}
    setting = [key for key, zone in geology.zones.items() if given[key] or not zone.keeps_field]
    lacking = [key for key in setting if not given[key]]
    if not geology.is_covered_by(setting):
        lacking.insert(0, "model")
    if lacking:
        raise InputError(f"{lacking[0]}.{name}: is missing, and {user} needs it; add it")

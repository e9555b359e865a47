"""From a study to a site: its boundary conditions, wells and water-bearing properties."""

import itertools

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.fields.base import Derived, Field, Zero
from mlmc_hpc.fields.linear import Linear
from mlmc_hpc.models.darcy.assembly.conditions import site_conditions
from mlmc_hpc.models.darcy.assembly.geology import Geology
from mlmc_hpc.models.darcy.assembly.parameters import Parameters
from mlmc_hpc.models.darcy.assembly.quantities import SiteQuantities
from mlmc_hpc.models.darcy.assembly.zones import site_zones
from mlmc_hpc.models.darcy.keys import Keys, Tables
from mlmc_hpc.models.darcy.quantity_keys import PointQuantity, Timed, Tracking, points_in
from mlmc_hpc.models.darcy.site.description import Site, Timeline, Well
from mlmc_hpc.models.darcy.site_keys import WellSection
from mlmc_hpc.models.random_fields.geometry import Geometry


def is_mixed(study: Tables, model: Keys) -> bool:
    travels = [name for name, each in study.quantities.items() if isinstance(each, Tracking)]
    if travels and model.element == "p1":
        raise InputError(
            f'model.element: quantities.{travels[0]} needs a flow that conserves mass; use "rt0"'
        )
    if model.element != "auto":
        return model.element == "rt0"
    # Near a well, P1 gives better heads from a third of the unknowns.
    return not study.time and (model.problem == "site" or bool(travels))


def uniform_source(study: Tables, model: Keys) -> float | None:
    by_default = (
        model.problem == "source" and model.source is None and not (study.source or model.recharge)
    )
    return 1.0 if by_default else model.source


def build_site(
    study: Tables, model: Keys, geometry: Geometry, geology: Geology, source: Field | None
) -> Site:
    if strength := uniform_source(study, model):
        source = Derived(Zero(), Linear(strength))
    parameters = Parameters(geometry)
    zones = site_zones(study, model, geology, parameters)
    conditions = site_conditions(study, model, geology, parameters)
    wells = {name: _well(f"wells.{name}", each, geometry) for name, each in study.wells.items()}
    quantity = SiteQuantities(
        geometry, conditions, wells, [*parameters.numbers], model.problem == "flow_cell"
    )
    site = Site(
        geometry.hierarchy,
        is_mixed(study, model),
        conditions,
        zones,
        {name: quantity(f"quantities.{name}", each) for name, each in study.quantities.items()},
        geology.zoning,
        source,
        list(wells.values()),
        parameters.numbers,
        Timeline(study.time.end, study.time.steps) if study.time else None,
        {n: q.times for n, q in study.quantities.items() if isinstance(q, Timed) and q.times},
    )
    _refuse_singular_points(study)
    return site


def _well(key: str, section: WellSection, geometry: Geometry) -> Well:
    (at,) = geometry.inside(f"{key}.at", [section.at])
    if section.radius:
        if geometry.dimension == 1:
            raise InputError(f"{key}.radius: does not apply in one dimension; remove it")
        arms = section.radius * np.eye(geometry.dimension)
        if not geometry.contains(at + np.vstack([arms, -arms])).all():
            raise InputError(
                f"{key}.radius: reaches out of the domain; move the well, or shrink it"
            )
    if section.rate is not None:
        return Well(key, at, section.rate, section.rate_std, section.radius)
    schedule = [(time, rate) for time, rate in section.schedule or ()]
    return Well(key, at, 1, 0, section.radius, schedule)


def _refuse_singular_points(study: Tables) -> None:
    pairs = itertools.product(study.quantities.items(), study.wells.items())
    for (name, quantity), (key, well) in pairs:
        if not isinstance(quantity, PointQuantity) or quantity.kind == "log_conductivity":
            continue
        if len(well.at) > 1 and quantity.at and well.at in points_in(quantity.at):
            remedy = f'give the well a radius, and write well = "{key}" in place of at'
            if quantity.kind != "drawdown":
                average = f"for a {quantity.kind}_average around the well"
                remedy = average if quantity.kind == "flux" else f"{average}, or {remedy}"
            raise InputError(
                f"quantities.{name}.at: the {quantity.kind} is infinite at wells.{key}. Ask for it "
                f"at a distance, or {remedy}."
            )

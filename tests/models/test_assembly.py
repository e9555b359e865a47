"""Darcy flow, −∇·(k ∇p) = f, assembled from objects without a study file."""

import math
from dataclasses import replace

import pytest

import mlmc_hpc as mh
from mlmc_hpc.models.darcy.box import BoxDarcy
from mlmc_hpc.models.darcy.problem import Outflow, Problem
from mlmc_hpc.models.darcy.site.description import Condition, Site, Zone, Zoning
from mlmc_hpc.models.darcy.site.model import SiteDarcy
from mlmc_hpc.models.darcy.site.parameters import Parameter
from mlmc_hpc.models.darcy.site.quantities import Boundaries, BoundaryFlow
from mlmc_hpc.models.random_fields.geometry import Geometry, unit_box
from mlmc_hpc.models.random_fields.keys import FieldSection
from mlmc_hpc.models.random_fields.spec import FieldSpec
from tests.sites.studies import job

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def log_conductivity(geometry, **keys):
    return FieldSpec("field", FieldSection(**keys), geometry).field


def test_a_flow_cell_has_the_samples_of_its_study():
    field = log_conductivity(Geometry(unit_box(2), [4]), variance=2, length=0.3)
    model = BoxDarcy(Problem(2, None, {"outflow": Outflow()}), 4, field)
    study = job(
        {"problem": "flow_cell", "cells": 4},
        field={"variance": 2, "length": 0.3},
        quantities={"outflow": {"kind": "outflow"}},
    )
    ours, theirs = (mh.estimate(each, samples=[16, 8]) for each in (model, study.model))
    assert ours["outflow"].mean == pytest.approx(theirs["outflow"].mean, rel=1e-12)
    assert ours.levels[0].solver == "embedded: cholesky"


def two_layers():
    """100 by 20, with k = 1 in the west half and k = e in the east, and a fall of head of 3."""
    geometry = Geometry(((0, 0), (100, 20)), [4, 2])
    mesh = geometry.hierarchy
    west, east = mesh.boundary("west"), mesh.boundary("east")
    return Site(
        mesh,
        mixed=True,
        conditions={
            "in": Condition(west, Parameter.constant(3)),
            "out": Condition(east, Parameter.constant(0)),
        },
        zones={
            "field": Zone(log_conductivity(geometry, variance=0)),
            "gravel": Zone(log_conductivity(geometry, variance=0, mean=1)),
        },
        zoning=Zoning([((50, 0), (100, 20))]),
        quantities={"outflow": BoundaryFlow(Boundaries(east))},
    )


def test_layers_in_series_add_their_resistances():
    found = mh.estimate(SiteDarcy(two_layers()), samples=[4, 4])["outflow"].mean
    assert found == pytest.approx(20 * 3 / (50 + 50 / math.e))


def test_a_site_needs_a_fixed_head():
    with pytest.raises(mh.InputError, match="none fixes the head"):
        SiteDarcy(replace(two_layers(), conditions={}))

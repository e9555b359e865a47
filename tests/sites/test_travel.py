"""Travel times against exact values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from mlmc_hpc.models.darcy.site.aquifer import Coefficients
from mlmc_hpc.models.darcy.site.engine import SiteEngine
from mlmc_hpc.models.darcy.site.tracker import ParticleError
from tests.sites.studies import job, on_map, solve

SQUARE = {"lower": [0, 0], "upper": [4, 4], "cells": 4, "porosity": 0.25, "thickness": 8}
ALONG_X = {"west": {"head": 2}, "east": {"head": 0}}


def time(model, at, level=1, keys=(), **sections):
    quantities = {"t": {"kind": "travel_time", "at": at, **dict(keys)}}
    return solve(model, level, quantities=quantities, **sections)["t"]


@given(st.data(), st.integers(1, 3), st.integers(0, 2))
def test_uniform_flow_also_along_edges_and_through_vertices(data, dimension, level):
    def vectors(numbers):
        return st.lists(numbers, min_size=dimension, max_size=dimension)

    start = np.array(data.draw(vectors(st.integers(1, 15)))) / 4
    gradient = np.array(data.draw(vectors(st.integers(-2, 2)).filter(any)))
    model = {"lower": [0] * dimension, "upper": [4] * dimension, "cells": 2, "porosity": 0.25}
    heads = {"all": {"head": {"value": 900, "gradient": gradient.tolist()}}}
    moving = gradient != 0
    expected = min(np.where(gradient < 0, 4 - start, start)[moving] / abs(12 * gradient[moving]))
    assert time(model, start.tolist(), level, boundaries=heads) == pytest.approx(expected, rel=1e-8)


def test_particles_run_along_walls_and_start_on_the_inlet():
    starts = [[0, 0], [0, 1.3], [1, 4], [2, 2]]
    found = solve(
        SQUARE,
        boundaries=ALONG_X,
        quantities={
            kind: {"kind": kind, "at": starts} for kind in ("travel_time", "log10_travel_time")
        },
    )
    expected = np.array([4, 4, 3, 2]) / (3 * 0.5 / (0.25 * 8))
    np.testing.assert_allclose(found["travel_time"], expected)
    np.testing.assert_allclose(found["log10_travel_time"], np.log10(expected))


@pytest.mark.parametrize(
    ("mesh", "scale", "start"),
    [("layers2d", 100, on_map(10, 33)), ("layers3d", 1, [0.1, 0.33, 0.7])],
)
@pytest.mark.parametrize("level", [0, 2])
def test_layers_in_series_with_their_own_porosity(mesh, scale, start, level):
    study = {
        "zones": {"sand": {"mean": 2, "porosity": 0.3}, "clay": {"mean": -3, "porosity": 0.05}},
        "boundaries": {"inlet": {"head": 930}, "outlet": {"head": 920}},
    }
    flux = 10 / (scale * (0.8 * np.exp(-2) + 1.2 * np.exp(3)))
    for boundary, pores in (("contact", 0.7 * 0.3), ("outlet", 0.7 * 0.3 + 1.2 * 0.05)):
        found = time({"mesh": f"{mesh}.msh"}, start, level, {"boundary": boundary}, **study)
        assert found == pytest.approx(scale * pores / flux, rel=1e-7)


def test_layers_side_by_side():
    fast = {"lower": [0, 1], "upper": [4, 2], "mean": 4, "thickness": 1}
    found = time(SQUARE, [[1, 0.5], [1, 1.5]], zones={"fast": fast}, boundaries=ALONG_X)
    np.testing.assert_allclose(found, [3 * 2 / (3 * 0.5), 3 * 0.25 / (np.exp(4) * 0.5)])


@pytest.mark.parametrize("source", [0.4, -0.1])
def test_a_source_accelerates_the_particle_exactly_in_one_dimension(source):
    model = {"lower": [0], "upper": [4], "cells": 3, "porosity": 0.5, "source": source}
    study = {"field": {"length": 1}, "boundaries": {"west": {"inflow": 1}, "east": {"head": 0}}}
    expected = quad(lambda x: 0.5 / (1 + source * x), 0.2, 4)[0]
    assert time(model, 0.2, 0, **study) == pytest.approx(expected, rel=1e-10)


def test_times_converge_where_recharge_drives_the_flow():
    """The flux is f x along x, which RT0 on triangles only approximates."""
    model, outlet = SQUARE | {"source": 0.6}, {"east": {"head": 0}}
    exact = 0.25 * 8 / 0.6 * np.log(4 / 0.7)
    errors = [
        abs(time(model, [0.7, 2.1], level, boundaries=outlet) / exact - 1) for level in (1, 4)
    ]
    assert errors[1] < min(errors[0] / 4, 0.005)


def test_a_box_ends_the_journey_inside_a_cell():
    fence = {"lower": [0.5, 0.5], "upper": [3.21, 3.5]}
    assert time(SQUARE, [1, 1.7], keys=fence, boundaries=ALONG_X) == pytest.approx(2.21 / 0.75)


def test_in_rough_rock_the_flux_weighted_mean_time_is_the_water_volume_over_the_flow():
    """So no particle is lost or trapped, and each cell is crossed at the right speed."""
    count = 4000
    starts = [[0, 4 * (n + 0.5) / count] for n in range(count)]
    times = time(
        SQUARE,
        starts,
        field={"length": 1, "variance": 1},
        boundaries={"west": {"inflow": 0.5}, "east": {"head": 0}},
    )
    assert times.std() > 0.2 * times.mean()
    assert times.mean() == pytest.approx(16 * 0.25 * 8 / 2, rel=0.003)


@pytest.mark.parametrize(
    ("study", "keys", "message"),
    [
        (
            {"wells": {"pump": {"at": [3.1, 2.2], "rate": -50}}},
            {},
            r"ends in a well.*near \[3\.\d+, 2\.",
        ),
        ({"boundaries": {"all": {"head": 930}}}, {}, "still water"),
        ({}, {"boundary": "north"}, "leaves by another boundary"),
    ],
)
def test_a_particle_that_never_arrives_is_reported_or_counted_at_the_limit(study, keys, message):
    study = {"boundaries": ALONG_X} | study
    with pytest.raises(ParticleError, match=rf"from \[2, 2\] never.*{message}.*max_time"):
        time(SQUARE, [2, 2], keys=keys, **study)
    assert time(SQUARE, [2, 2], keys=keys | {"max_time": 1000}, **study) == 1000


def test_a_particle_in_an_eddy_is_stopped_and_a_broken_flow_gives_no_time():
    quantities = {"t": {"kind": "travel_time", "at": [2.5, 2.1]}}
    site = job(SQUARE, boundaries=ALONG_X, quantities=quantities).model.site
    engine = SiteEngine(site, 0, "cholesky")
    part, (tracker,) = engine.part, engine._measures["t"].func.__self__._trackers.values()
    # The curl of a hill of stream function.
    stream = -np.linalg.norm(part.corners - 2, axis=2)
    velocity = np.einsum("cv,cva->ca", stream, part.gradients) @ [[0, 1], [-1, 0]]
    flows = -2 * part.volumes[:, None] * np.einsum("cva,ca->cv", part.gradients, velocity)
    still = engine.solve(Coefficients(np.zeros((1, len(part))), None, np.zeros((1, 0)))).facet_flows
    still = still._replace(heads=0 * still.heads)
    with pytest.raises(ParticleError, match="circles"):
        tracker.require_arrival(tracker(still._replace(loads=flows[..., None])))
    assert np.isnan(tracker(still._replace(loads=np.nan * flows[..., None])).times).all()

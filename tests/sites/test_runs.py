"""Whole runs of site studies, and of the flow cell with each sampler."""

import itertools
import re
import shutil

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.noise import sample_inputs
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study
from tests.sites.studies import FEW, MESHES, SITE, copy_site, job, model_of
from tests.support import CASE_1, ROOT, assert_same_answer

SAMPLERS = ["circulant", "kl", "spde"]


def test_all_samplers_agree_on_the_flow_cell():
    found = [
        mh.estimate(model_of(CASE_1, f"field.sampler={sampler}"), tolerance=0.005, seed=seed)[
            "outflow"
        ]
        for seed, sampler in enumerate(SAMPLERS)
    ]
    for each in found:
        assert abs(each.mean - 1.134) < 3 * np.hypot(each.rmse, 0.001)
    for a, b in itertools.combinations(found, 2):
        assert abs(a.mean - b.mean) < 3 * np.hypot(a.rmse, b.rmse)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_telescoping_check_on_a_conditioned_site(sampler):
    model, count = model_of(SITE, f"field.sampler={sampler}", "model.cells=[4, 5]"), 4000
    below, above = model.build(0, None), model.build(1, None)
    own = below.evaluate(sample_inputs(1, 0, 0, count, below.inputs))["log10_seconds"]
    pair = above.evaluate_pair(sample_inputs(1, 1, 0, count, above.inputs))
    fine, partner = (each["log10_seconds"] for each in pair)

    def agree(a, b):
        powers = ((a, b), ((a - own.mean()) ** 2, (b - own.mean()) ** 2))
        return all(
            abs(x.mean() - y.mean()) < 4 * np.sqrt((x.var() + y.var()) / count) for x, y in powers
        )

    assert agree(own, partner)
    assert not agree(own, fine)


def test_the_uniform_prior_gives_the_harmonic_mean_in_one_dimension():
    field = "field={distribution='uniform', mean=1, amplitude=0.9, terms=[1]}"
    model = model_of(CASE_1, field, "model.dimension=1")
    x, u = (np.arange(400) + 0.5) / 400, np.linspace(-1, 1, 801)[1::2, None]
    exact = (1 / (1 / (1 + 0.9 * 6 / np.pi**2 * u * np.sin(np.pi * x))).mean(axis=1)).mean()
    with pytest.warns(UserWarning, match="1 terms retain 92.4%"):
        found = mh.estimate(model, tolerance=0.001)["outflow"]
    assert abs(found.mean - exact) < 3 * found.rmse


@pytest.mark.long
def test_a_site_reports_its_field_resumes_on_other_ranks_and_can_be_planned(box):
    copy_site(box)
    box.run(FEW)
    more = "estimator.samples=[200, 60, 20]"
    resumed = box.run(more, ranks=2).json
    assert_same_answer(resumed, box.run(more, output="whole.h5").json)
    facts = resumed["levels"][-1]["fields"]["field"]
    assert (facts["sampler"], facts["wells"]) == ("circulant", 38)
    status = box.command("status", "study.h5").expect(0).out
    assert re.search(r"field: sampler circulant, wells 38, fitted variance \d", status)
    (box.directory / "elsewhere").mkdir()
    plan = ["plan", "../study.h5", "--tolerance", "0.01", "--ranks", "8"]
    box.directory /= "elsewhere"
    assert "Simulated" in box.command(*plan).expect(0).out


@pytest.mark.long
def test_a_run_follows_the_content_of_its_table_and_not_its_form(box):
    table = copy_site(box)
    first = box.run(FEW).json
    text = table.read_text()
    table.write_bytes(text.replace(",", ";").replace(".", ",").encode("utf-16"))
    assert_same_answer(first, box.run(FEW).json)
    table.write_text(text.replace("S1,6129", "S1,6128"))
    assert "holds the samples of a run where it was" in box.run(FEW, status=2).err


def test_a_changed_mesh_is_another_run(tmp_path):
    def identity(text):
        (tmp_path / "a.msh").write_text(text)
        sections = {"boundaries": {"inlet": {"head": 1}}, "quantities": {"q": {"kind": "flux_l1"}}}
        return job({"mesh": "a.msh"}, tmp_path, **sections).identity

    text = (MESHES / "layers2d.msh").read_text()
    swapped = text.replace("inlet", "x").replace("outlet", "inlet").replace('"x"', '"outlet"')
    assert identity(text) == identity(text + "\n") != identity(swapped)


@pytest.mark.long
def test_a_captured_particle_stops_the_run_with_its_name_and_the_remedy(box):
    copy_site(box)
    stopped = box.run(FEW, "wells.pump={at=[613000, 3581000], rate=-0.01}", status=1)
    assert re.search(r"never leaves: it .* a well.*max_time", stopped.err)
    assert "mlmc-hpc sample study.toml" in stopped.err


@pytest.mark.long
@pytest.mark.boreholes
def test_the_same_study_runs_on_the_huidong_wells(box, boreholes):
    shutil.copy(ROOT / "drivers/huidong.toml", box.directory / "study.toml")
    table = f"conditioning.file={boreholes.resolve() / 'Huidong_county_CHI_T.csv'}"
    result = box.run(table, "estimator.samples=[400, 100, 30]").json
    facts = result["levels"][0]["fields"]["field"]
    assert facts["wells"] == 85
    # 300 m at a gradient of 0.002, through 50 m of porosity 0.2. The wells' median T is 135.
    fast, slow = (np.log10(300 * 50 * 0.2 / (0.002 * value)) for value in (3 * 135, 135 / 3))
    assert fast < result["quantities"]["log10_days"]["mean"] < slow


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("model.mesh=a.msh", "model: a site needs either a mesh, or lower and upper"),
        ("model.upper=[1, 2]", "model.lower: must be below upper"),
        ("model.upper=[1, 2, 3]", "model.upper: [1.0, 2.0, 3.0] is no point in 2 dimensions"),
        ("model.cells=[2, 2, 2]", "model.cells: give one count, or one for each of the 2 axes"),
        ("model.cells=100000", "model.cells: gives level 0 20,000,000,000 simplices"),
        ("model.dimension=3", "model.dimension: the domain has 2"),
        ("model.element=p1", "model.element: quantities.log10_seconds needs a flow that conserves"),
        ("model.porosity=16", "model.porosity: is 16, but must be above 0 and at most 1"),
        ("model.problem=flow_cell", 'model.lower: applies only to problem = "site"'),
        ("boundaries={}", "boundaries: none fixes the head"),
        ("boundaries.left={head=1}", "boundaries.left: the domain has no boundary 'left'; use one"),
        ("boundaries.west={head=1, inflow=2}", "boundaries.west: give exactly one of head and"),
        ("boundaries.west={head='high'}", "boundaries.west.head: is 'high'; give a number, or"),
        ("boundaries.all.head.gradient=[1]", "boundaries.all.head.gradient: [1.0] is no point"),
        ("boundaries.all.head.gradiant=[1]", "boundaries.all.head.gradiant: unknown key; did you"),
        ("wells.a={at=[0, 0], rate=1}", "wells.a.at: [0.0, 0.0] lies outside the domain, which"),
        ("zones.clay={mean=1}", "zones.clay: is no region of the mesh; give it lower and upper"),
        ("zones.a={lower=[0, 0], upper=[1, 1]}", "zones.a: lies outside the domain"),
        ("zones.a={lower=[0, 0]}", "zones.a: give both lower and upper"),
        ("field.mean={value=0, gradient=[1, 0]}", "field.mean: reaches 8000, but is that of the"),
        ("field.minimum=1e-5", "field.minimum: must be below every measured value, but is not in"),
        ("field={distribution='uniform'}", "conditioning: kriging needs a Gaussian field"),
        ("field.distribution=normal", "field.distribution: k must be positive"),
        ("field={covariance='gaussian', sampler='spde'}", 'field.sampler: "spde" needs covariance'),
        ("field.sampler=spde;field.terms=9", 'field.terms: applies only to sampler = "kl"'),
        ("field.terms=[9, 3]", "field.terms: give a count from 1 to 1,000,000, or a list"),
        ("conditioning.fit=[]", "field.length: is missing"),
        (
            "conditioning.fit=[];field={covariance='gaussian', length=9e4}",
            "conditioning: for field, some wells",
        ),
        (
            "conditioning.coordinates=['northing', 'easting']",
            "conditioning.coordinates: no well lies in",
        ),
        (
            "conditioning.coordinates=['easting']",
            "conditioning.coordinates: name a column for each",
        ),
        ("conditioning.duplicates=keep", 'conditioning.duplicates: "keep" needs noise_std'),
        (
            "quantities.log10_seconds.at=[606000, 3580000]",
            "quantities.log10_seconds.at: must lie inside",
        ),
        (
            "quantities.k={kind='effective_permeability'}",
            "quantities.k.direction: give the direction",
        ),
        (
            "quantities.f={kind='flux_average', lower=[0, 0], upper=[1, 1]}",
            "quantities.f: the patch lies outside",
        ),
    ],
)
def test_bad_input_names_the_key_and_the_remedy(changes, message):
    with pytest.raises(mh.InputError, match="^" + re.escape(message)):
        build_job(read_study(SITE, changes.split(";")), SITE.parent)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (
            {"quantities": {"q": {"kind": "outflow", "boundary": "contact"}}},
            "q.boundary: runs through the inside",
        ),
        (
            {"quantities": {"q": {"kind": "outflow"}}},
            "q.boundary: the domain has no boundary 'east'",
        ),
        ({"zones": {"loam": {}}}, "name it after a region: 'clay', 'sand'|'sand', 'clay'"),
        (
            {"quantities": {"t": {"kind": "travel_time", "at": [1, 0.5, 0.5]}}},
            "model.porosity: is missing",
        ),
        ({"zones": {"sand": {"thickness": 2}}}, "zones.sand.thickness: does not apply in three"),
    ],
)
def test_bad_input_on_a_mesh(sections, message):
    sound = {"boundaries": {"inlet": {"head": 1}}, "quantities": {"q": {"kind": "flux_l1"}}}
    with pytest.raises(mh.InputError, match=message):
        job({"mesh": "layers3d.msh"}, **sound | sections)


def test_each_zone_is_conditioned_on_its_own_wells_less_the_minimum(tmp_path):
    (tmp_path / "wells.txt").write_text("x k\n0.25 7\n2.75 0.3\n")
    built = job(
        {"lower": [0], "upper": [4], "cells": 8},
        tmp_path,
        field={"length": 50, "minimum": 0.2, "sampler": "circulant"},
        zones={"east": {"lower": [2], "upper": [4]}},
        conditioning={"file": "wells.txt", "coordinates": "x", "column": "k", "scale": "raw"},
        boundaries={"west": {"head": 1}},
        quantities={"g": {"kind": "log_conductivity", "at": [[0.25], [2.75], [1.75], [2.25]]}},
    ).model.build(0, None)
    k = np.exp(built.evaluate(sample_inputs(0, 0, 0, 400, built.inputs))["g"])
    np.testing.assert_allclose(k[:, :2], np.tile([7, 0.3], (400, 1)))
    np.testing.assert_allclose(np.median(k[:, 2:], axis=0), [7, 0.3], rtol=0.15)

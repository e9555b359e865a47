"""Each kind of model names its inputs, and a name stands for the right normals."""

import sys

import numpy as np
import pytest
from scipy import stats

import mlmc_hpc as mh
from benchmarks.sensitivity_models import BOTH
from tests.models.test_umbridge import reserved_port, serve
from tests.support import assert_same_answer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SITE = {
    "model": {
        "kind": "darcy",
        "problem": "site",
        "lower": [0, 0],
        "upper": [1000, 500],
        "cells": [4, 2],
        "porosity": {"distribution": "loguniform", "low": 0.05, "high": 0.3},
        "recharge": {"distribution": "lognormal", "median": 3e-4, "log_std": 0.5},
    },
    "boundaries": {"east": {"head": 0}},
    "field": {"covariance": "exponential", "variance": 0.5, "length": 300, "mean": 5},
    "quantities": {
        "days": {"kind": "log10_travel_time", "at": [600, 260]},
        "rise": {"kind": "pressure", "at": [310, 260]},
    },
}
BOX = {
    "model": {"kind": "darcy", "problem": "flow_cell", "cells": 4},
    "field": {"covariance": "exponential", "variance": 1, "length": 0.3},
    "quantities": {"y": {"kind": "log_conductivity", "at": [0.3, 0.4]}},
}


def totals(*outputs, **keys):
    return {f"{of}_by": {"kind": "sensitivity", "of": of, "total": True} | keys for of in outputs}


def by_name(estimate):
    return dict(zip(estimate.at, estimate.mean, strict=True))


def run(study, statistics, samples):
    return mh.Study(study | {"statistics": statistics, "estimator": {"samples": samples}}).run()


def test_a_site_weighs_its_field_against_recharge_and_porosity():
    """The time is in proportion to porosity / recharge, so its logarithm is a sum of three."""
    result = run(SITE, totals("days", "rise"), [3000, 300])
    found, variance = result["days_by"], result["days"].std_dev ** 2
    assert found.at == ["field", "model.porosity", "model.recharge"]
    parts = np.array([np.log(6) ** 2 / 12, 0.5**2]) / np.log(10) ** 2 / variance
    error = np.hypot(found.std_error, 0.03 * np.append(parts.sum(), parts))  # with the variance's
    assert (abs(found.mean - [1 - parts.sum(), *parts]) < 4 * error).all()
    rise = by_name(result["rise_by"])
    assert rise["model.porosity"] == 0
    assert min(rise["field"], rise["model.recharge"]) > 0.2


def test_wells_and_zones_alone_and_in_groups():
    wells = {
        "fixed": {"at": [100, 100], "rate": -5},
        "a": {"at": [400, 100], "rate": -5, "rate_std": 3},
        "b": {"at": [800, 400], "rate": -5, "rate_std": 4},
    }
    porosity = SITE["model"]["porosity"]
    zones = {
        "clay": {"lower": [0, 0], "upper": [250, 500], "mean": 1, "porosity": porosity},
        "known": {"lower": [750, 0], "upper": [1000, 500], "variance": 0},
    }
    quantities = {
        "drain": {"kind": "outflow", "boundary": "east"},
        "k": {"kind": "log_conductivity", "at": [90, 260]},
    }
    model = SITE["model"] | {"porosity": 0.2, "recharge": 3e-4}
    study = SITE | {"model": model, "wells": wells, "zones": zones, "quantities": quantities}
    groups = {"grouped": totals("drain", groups=["wells", "zones.clay"])["drain_by"]}
    result = run(study, totals("drain", "k") | groups, [2000, 20])
    names = ["field", "zones.clay.field", "zones.clay.porosity", "wells.a.rate", "wells.b.rate"]
    assert result["k_by"].at == names
    np.testing.assert_allclose(result["k_by"].mean, [0, 1, 0, 0, 0], atol=1e-9)
    drain = result["drain_by"]
    assert (abs(drain.mean - [0, 0, 0, 0.36, 0.64]) <= 4 * drain.std_error).all()
    np.testing.assert_allclose(result["grouped"].mean, [1, 0], atol=1e-6)


def test_a_box_with_modes_and_without():
    study = BOX | {"field": BOX["field"] | {"sampler": "kl", "terms": 12}}
    found = run(study, totals("y"), [2000, 1000])["y_by"]
    assert found.at == [*(f"field[{n}]" for n in range(8)), "field[8:]"]
    model = mh.Study(study | {"estimator": {"samples": [2]}}).model
    squares = mh.evaluate(model, 1, np.eye(24))["y"] ** 2
    exact = np.append(squares[:8], squares[8:].sum()) / squares.sum()
    assert (abs(found.mean - exact) <= 4 * found.std_error).all()
    assert found.std_error.max() < 0.05

    whole = run(BOX, totals("y"), [100, 20])
    assert by_name(whole["y_by"]) == {"field": 1}
    assert any("index is 1 by definition" in each for each in whole.warnings)
    with pytest.raises(mh.InputError, match="'field' has an index only as a whole"):
        run(BOX, totals("y", groups=["field[0]"]), [100, 20])


def test_differential_equations_with_further_outputs():
    model = {"kind": "sir", "end_time": 20, "steps": 16}
    keys = {"statistics": totals("people"), "estimator": {"samples": [200, 20]}}
    study = mh.Study({"model": model | {"susceptible": [0.8, 0.9], "infectious": 0.01}} | keys)

    def people(outputs):
        return {"people": outputs["susceptible"] + outputs["infectious"] + outputs["recovered"]}

    found = by_name(study.with_outputs(people).run()["people_by"])
    assert found.pop("susceptible") == pytest.approx(1)
    assert found == pytest.approx({"infection_rate": 0, "recovery_rate": 0}, abs=1e-12)


def test_a_random_field_among_named_inputs():
    field = mh.RandomField([0], [1], 4, covariance="exponential", length=0.3, distribution="normal")

    def simulate(level, x):
        return {"y": x["k"][:, 0] + x["a"]}

    inputs = {"k": field, "a": stats.norm(0, 3**0.5), "unused": 3}
    model = mh.FunctionModel(simulate, inputs, vectorized=True)
    found = mh.estimate(model, statistics=BOTH, samples=[4000, 2000])["first"]
    assert found.at == ["k", "a", "unused"]
    assert (abs(found.mean - [0.25, 0.75, 0]) <= 4 * found.std_error).all()
    assert found.std_error.max() < 0.03


def test_a_program(tmp_path):
    command = ["sh", "-c", 'echo y "$0" > output.txt', "{b}"]
    inputs = {"a": stats.norm(), "b": stats.expon()}
    model = mh.ExecutableModel(command, inputs, home=tmp_path, levels=1)
    assert by_name(mh.estimate(model, statistics=BOTH, samples=8)["first"]) == {"a": 0, "b": 1}


@pytest.mark.long
def test_a_server(box):
    with reserved_port() as port:
        serve(box, port)
        url = f"http://127.0.0.1:{port}"
        model = mh.UMBridgeModel(url, "pair", outputs=["n", "y"], config={"n": 2}, levels=1)
        statistics = totals("y", groups=["0[1]", "1"])
        found = mh.estimate(model, statistics=statistics, samples=20)["y_by"]
        assert found.mean[1].tolist() == [0, 1]
        model = mh.UMBridgeModel(url, outputs=["y"], levels=1)
        assert mh.estimate(model, statistics=BOTH, samples=8)["total"].at == ["xi"]


FORM = """
from mpi4py import MPI
import firedrake as fd
import numpy as np
import mlmc_hpc as mh

def problem(level, mesh, k, f):
    space = fd.FunctionSpace(mesh, "P", 1)
    u, v = fd.Function(space), fd.TestFunction(space)
    form = k * fd.dot(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx == f * v * fd.dx
    quantities = {"y": u * fd.dx, "load": f * fd.dx, "rock": k * fd.dx}
    return form, u, [fd.DirichletBC(space, 0, "on_boundary")], quantities

k = mh.RandomField([0, 0], [1, 1], 4, covariance="matern", nu=1, length=0.5, sampler="spde")
model = mh.FiredrakeModel(
    lambda level, comm: fd.UnitSquareMesh(4 << level, 4 << level, comm=comm),
    problem,
    {"k": k, "f": lambda xi, x: 2 + xi},
    inputs=1,
    solver_parameters={"ksp_rtol": 1e-12},
)
"""


@pytest.mark.firedrake
def test_a_form_on_a_group_of_ranks(box):
    box.python_study("samples = [40, 4]", model=FORM)
    asked = [
        f'statistics.{of}_by={{ kind = "sensitivity", of = "{of}", total = true }}'
        for of in ("y", "load", "rock")
    ]
    alone = box.run(*asked, output="alone.h5").json
    assert_same_answer(
        box.run(*asked, "parallel.ranks_per_sample=[1, 2]", ranks=2).json, alone, 1e-6
    )
    found = alone["quantities"]
    assert found["y_by"]["at"] == ["xi", "k"]
    np.testing.assert_allclose([found[f"{n}_by"]["mean"] for n in ("load", "rock")], np.eye(2))


@pytest.mark.firedrake
def test_a_site_on_a_group_of_ranks(box):
    study = SITE | {
        "field": SITE["field"] | {"covariance": "matern", "nu": 1, "sampler": "spde"},
        "statistics": totals("days", "rise"),
        "estimator": {"samples": [40, 8]},
    }
    program = f"""
    from mpi4py import MPI
    import numpy as np
    import mlmc_hpc as mh

    alone = mh.Study({study!r})
    first, second = alone.run(), alone.with_keys({{"parallel.ranks_per_sample": [1, 2]}}).run()
    assert second.levels[1].solver.startswith("petsc")
    for name in ("days_by", "rise_by"):
        np.testing.assert_allclose(second[name].mean, first[name].mean, atol=1e-6)
    """
    box.write("script.py", program)
    box.launch([sys.executable, "-m", "mpi4py", "script.py"], 2).wait().expect(0)

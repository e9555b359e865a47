"""What Markov chains ask of a Darcy level: gradients, and its partner's inputs."""

import numpy as np
import pytest

from mlmc_hpc.models.darcy.site import solvers
from mlmc_hpc.noise import sample_inputs
from tests.models.adjoint_studies import (
    FIELDS,
    aquifer_model,
    assert_second_order,
    box_model,
    kriged_model,
    zoned_model,
)
from tests.sites.studies import job

BOXES = [
    *((field, {}) for field in FIELDS),
    ("circulant", {"problem": "source", "cells": 20}),  # multigrid, and FFTs
    ("circulant", {"dimension": 1, "refinement": 3}),
    ("spde", {"dimension": 3, "problem": "source", "cells": 2}),
]


@pytest.mark.parametrize(("field", "keys"), BOXES, ids=str)
def test_the_remainder_is_of_second_order_on_a_box(field, keys):
    model = box_model(field, **keys)
    level = model.build(1, None)
    for name in model.quantities:
        assert_second_order(level, name)


@pytest.mark.parametrize(("batch", "k"), [(1, 19), (17, 9), (32, 1)])
def test_a_factorisation_serves_any_number_of_samples_and_weights(batch, k):
    assert_second_order(box_model("kl").build(0, None), "points", batch, k)


@pytest.mark.parametrize(("element", "direct"), [("p1", True), ("rt0", True), ("rt0", False)])
def test_the_remainder_is_of_second_order_on_a_zoned_mesh(element, direct, monkeypatch):
    monkeypatch.setitem(solvers.LARGEST_DIRECT, 3, np.inf if direct else 0)
    model = zoned_model(element=element)
    level = model.build(0, None)
    for name in model.quantities if direct else ["heads"]:
        assert_second_order(level, name)


@pytest.mark.parametrize("is_transient", [False, True])
@pytest.mark.parametrize(("dimension", "element"), [(2, "p1"), (2, "rt0"), (3, "rt0")])
def test_the_remainder_is_of_second_order_in_a_real_aquifer(dimension, element, is_transient):
    model = aquifer_model(dimension, is_transient, element=element)
    level = model.build(0, None)
    for name in model.quantities:
        assert_second_order(level, name)


@pytest.mark.parametrize("is_transient", [False, True])
def test_multigrid_takes_a_real_aquifer_as_the_direct_solver_does(monkeypatch, is_transient):
    model = aquifer_model(2, is_transient)
    direct = model.build(3, None)
    xi = sample_inputs(1, 0, 0, 2, direct.inputs)
    monkeypatch.setitem(solvers.SMALLEST_MULTIGRID, 2, 0)
    monkeypatch.setitem(solvers.LARGEST_DIRECT, 2, 100)
    assert model.solver(3, 1, "") == "embedded: cg + multigrid"
    level = model.build(3, None)
    for name, expected in direct.evaluate(xi).items():
        np.testing.assert_allclose(level.evaluate(xi)[name], expected, atol=1e-7, err_msg=name)
    assert_second_order(level, "brook", batch=1, k=1)


def test_the_remainder_is_of_second_order_with_multigrid(monkeypatch):
    monkeypatch.setitem(solvers.SMALLEST_MULTIGRID, 2, 0)
    model = kriged_model()
    assert model.solver(2, 1, "") == "embedded: cg + multigrid"
    assert_second_order(model.build(2, None), "heads")


@pytest.mark.parametrize("change", ["conditioning.noise_std=0", "conditioning.noise_std=0.3"])
def test_kriging_has_an_adjoint_and_a_coarsening(change):
    model = kriged_model(change, "field.sampler=spde")
    assert_second_order(assert_gives_the_partner(model), "heads")


@pytest.mark.parametrize("element", ["p1", "rt0"])
def test_what_has_no_adjoint_says_so(element):
    kinds = {kind: {"kind": kind} for kind in ("flux_l1", "pressure_field")}
    level = job({"problem": "flow_cell", "element": element}, quantities=kinds).model.build(0, None)
    for name in kinds:
        assert level.differentiate(np.zeros((1, level.inputs)), name) is None


def orthonormal_coarsening(level):
    matrix = level.coarsening()
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    np.testing.assert_allclose(matrix @ (matrix.T @ probe), probe, atol=1e-12)
    return matrix


def assert_gives_the_partner(model):
    coarse, fine = model.build(0, None), model.build(1, None)
    assert not any("chain_coupling" in facts for facts in fine.facts.values())
    xi = sample_inputs(1, 1, 0, 2, fine.inputs)
    found = coarse.evaluate(xi @ orthonormal_coarsening(fine).T)
    for name, expected in fine.evaluate_pair(xi)[1].items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-8, atol=1e-10)
    return fine


@pytest.mark.parametrize(
    ("field", "keys"),
    [
        *((field, {"cells": 8}) for field in ("circulant", "kl", "uniform", "spde")),
        ("circulant", {"dimension": 1, "refinement": 3}),
    ],
    ids=str,
)
def test_the_coarsening_gives_the_partner_on_a_box(field, keys):
    assert_gives_the_partner(box_model(field, **keys))


def test_the_coarsening_gives_the_partner_on_a_zoned_mesh():
    assert_gives_the_partner(zoned_model(element="p1"))


@pytest.mark.parametrize(
    ("cells", "field"),
    [(16, {"length": 0.3}), (20, {"length": 0.5})],
    ids=["the finer is longer", "the finer is shorter"],
)
def test_different_periods_couple_closely_and_chains_avoid_them(cells, field):
    quantities = {"g": {"kind": "log_conductivity_field"}}
    keys = {"problem": "flow_cell", "cells": cells}
    model = job(keys, field=field, quantities=quantities).model
    coarse, fine = model.build(0, None), model.build(1, None)
    assert fine.facts["field"]["chain_coupling"] == "approximate"
    xi = sample_inputs(1, 1, 0, 40, fine.inputs)
    found = coarse.evaluate(xi @ orthonormal_coarsening(fine).T)["g"]
    assert np.corrcoef(found.ravel(), fine.evaluate_pair(xi)[1]["g"].ravel())[0, 1] > 0.94

    chains = {
        "estimator": {"method": "mlda", "samples": [2]},
        "observations": {"quantity": "g", "values": 1, "noise_std": 1},
    }
    assert_gives_the_partner(job(keys, field=field, quantities=quantities, **chains).model)

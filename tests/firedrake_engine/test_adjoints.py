"""Adjoints on the Firedrake stack, where every rank of a group must get the whole gradient."""

import sys

import pytest

pytestmark = pytest.mark.firedrake


def on_ranks(box, program, ranks):
    start = """
    import numpy as np
    from mlmc_hpc.machine import firedrake
    from tests.models.adjoint_studies import *

    firedrake.load()
    from mpi4py.MPI import COMM_WORLD
    """
    box.write("script.py", start + program)
    box.launch([sys.executable, "-m", "mpi4py", "script.py"], ranks).wait().expect(0)


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_remainder_is_of_second_order_on_a_box(box, ranks):
    program = """
    cases = [(field, {}) for field in FIELDS] + [("spde", {"problem": "source"})]
    for field, keys in [*cases, ("kl", {"dimension": 1, "cells": 2})]:
        model = box_model(field, engine="firedrake", **keys)
        level = model.build(1, COMM_WORLD)
        for name in model.quantities if field == "kl" or keys else ["points"]:
            assert_second_order(level, name, batch=2)
        level.close()
    """
    on_ranks(box, program, ranks)


def test_a_real_aquifer_has_the_same_values_in_a_group_and_an_adjoint_there(box):
    program = """
    for dimension, is_transient, element in ((2, True, "rt0"), (2, False, "p1"), (3, False, "rt0")):
        model = aquifer_model(dimension, is_transient, element=element)
        level, alone = model.build(3 - dimension, COMM_WORLD), model.build(3 - dimension, None)
        xi = sample_inputs(1, 0, 0, 1, alone.inputs)
        found = level.evaluate(xi)
        for name, expected in alone.evaluate(xi).items():
            np.testing.assert_allclose(found[name], expected, atol=1e-7, err_msg=name)
        for name in ("brook", "drawdown in"):
            assert_second_order(level, name, batch=1, k=1)
        level.close()
    """
    on_ranks(box, program, 2)


def test_the_remainder_is_of_second_order_on_sites_in_a_group(box):
    program = """
    kriged = kriged_model("field.sampler=spde", "conditioning.noise_std=0.3")
    for model in (zoned_model(element="p1"), zoned_model(element="rt0"), kriged):
        level = model.build(0, COMM_WORLD)
        for name in ["heads"] if model is kriged else ["out", "heads", "flux", "g"]:
            assert_second_order(level, name, batch=2, k=1)
        level.close()
    """
    on_ranks(box, program, 2)

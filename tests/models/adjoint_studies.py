"""Small Darcy levels with each sampler, and the Taylor test of their adjoints."""

import numpy as np

from mlmc_hpc.noise import partial_inputs, sample_inputs
from tests.sites.studies import MESHES, SITE, job, model_of

FIELDS = {
    "circulant": {"length": 0.3},
    "turned": {"length": [0.3, 0.1], "angle": 30, "minimum": 0.5, "mean": 0.2},
    "kl": {"covariance": "separable_exponential", "length": 0.5, "terms": [6, 9]},
    "uniform": {"distribution": "uniform", "mean": 1, "amplitude": 0.9, "terms": 4},
    "spde": {"length": 0.3, "sampler": "spde"},
}


def box_model(field, dimension=2, **keys):
    points = [[0.37, 0.81, 0.52][:dimension], [0.9, 0.2, 0.1][:dimension]]
    patch = {"lower": [0.1] * dimension, "upper": [0.6] * dimension}
    quantities = {kind: {"kind": kind} for kind in ("outflow", "log_outflow", "pressure_l2")}
    quantities["points"] = {"kind": "pressure", "at": points}
    quantities["patch"] = {"kind": "pressure_average", **patch}
    model = {"problem": "flow_cell", "cells": 4, "dimension": dimension} | keys
    return job(model, field=FIELDS[field], quantities=quantities).model


def zoned_model(**keys):
    patch = {"lower": [0.5, 0, 0], "upper": [1.4, 0.3, 0.6]}
    points = [[0.1, 0.1, 0.1], [1.9, 0.3, 0.3]]
    separable = {"covariance": "separable_exponential", "length": 1, "terms": 5}
    return job(
        {"mesh": str(MESHES / "layers3d.msh")} | keys,
        field={"length": 0.2},
        zones={"clay": {"mean": -2, "sampler": "spde", "length": 0.5}},
        source={"distribution": "lognormal", "mean": -1} | separable,
        wells={"a": {"at": [1.5, 0.5, 0.5], "rate": 0.2, "rate_std": 0.1}},
        boundaries={"inlet": {"inflow": 1}, "outlet": {"head": 9}},
        quantities={
            "out": {"kind": "log_outflow", "boundary": "outlet"},
            "heads": {"kind": "pressure", "at": points},
            "patch": {"kind": "pressure_average", **patch},
            "flux": {"kind": "flux", "at": points},
            "mean flux": {"kind": "flux_average", **patch},
            "g": {"kind": "log_conductivity", "at": points},
        },
    ).model


def aquifer_model(dimension, is_transient, **keys):
    """With every kind of boundary, and every number uncertain that can be."""

    def uncertain(median, **more):
        return {"distribution": "lognormal", "median": median, "log_std": 0.3} | more

    def point(*coordinates):
        return list(coordinates[:dimension])

    tilted = {"value": 1, "gradient": point(0.1, 0.2, 0.3)}
    points, times = [point(0.3, 0.2, 0.1), point(1.9, 0.7, 0.3)], {}
    sections = {"wells": {"a": {"at": point(1.4, 0.5, 0.5), "rate": -1, "rate_std": 0.2}}}
    sections["wells"]["a"]["radius"] = 0.01
    keys |= {"recharge": uncertain(0.2), "anisotropy": {"ratio": 2, "angle": 20}}
    if is_transient:
        times, keys["storage"] = {"times": [0.3, 0, 0.1, 0.3]}, uncertain(0.5, times=tilted)
        sections["time"] = {"end": 0.4, "steps": 3}
        sections["wells"]["b"] = {"at": point(0.4, 0.6, 0.2), "schedule": [[0.05, 1], [0.2, -2]]}
    quantities = {
        **{name: {"kind": "outflow", "boundary": name} for name in ("all", "contact", "brook")},
        **{kind: {"kind": kind, "at": points} for kind in ("pressure", "drawdown", "flux")},
        **{f"{kind} in": {"kind": kind, "well": "a"} for kind in ("pressure", "drawdown")},
    }
    ends = {"west": "inlet", "east": "outlet", "north": "contact"}
    if dimension == 2:
        keys |= {"lower": [0, 0], "upper": [2, 1], "cells": [4, 2]}
        ends = {name: name for name in ends}
        quantities["contact"]["boundary"] = "north"
    else:
        keys["mesh"] = str(MESHES / "layers3d.msh")
    normal = {"distribution": "normal", "mean": 2, "std": 0.5}
    return job(
        keys,
        field={"length": 0.5, "sampler": "kl", "terms": 4},
        boundaries={
            ends["west"]: {"inflow": uncertain(1)},
            ends["east"]: {"head": normal | {"plus": tilted}},
            ends["north"]: {"head": normal, "conductance": uncertain(2)},
            "brook": {"path": [[0.2, 0.1], [1.7, 0.9]], "head": 3, "conductance": uncertain(1)},
            "aquitard": {"region": "all", "head": normal, "conductance": uncertain(0.4)},
        },
        quantities={name: each | times for name, each in quantities.items()},
        **sections,
    ).model


def kriged_model(*changes):
    heads = "{kind='pressure', at=[[606000, 3591000], [620000, 3586000]]}"
    return model_of(SITE, f"quantities.heads={heads}", *changes)


def assert_second_order(level, name, batch=3, k=2):
    """Each weighted sum's remainder must fall to a sixteenth with a quarter of the step.

    A linear output has none, and a gradient that is wrong by 0.1% leaves one of first order.
    """
    directions = sample_inputs(2, 0, 0, batch, level.inputs)
    own = level.local_inputs or [range(level.inputs)]
    xi, along = (partial_inputs(seed, 0, 0, batch, level.inputs, own) for seed in (1, 2))
    outputs, pull_back = level.differentiate(xi, name)
    weights = np.random.default_rng(0).standard_normal((batch, k, outputs[name][0].size))
    pull_back(weights[:, :1])  # it may be used more than once
    slopes = np.einsum("bki,bi->bk", pull_back(weights), directions)
    for key, values in level.evaluate(xi).items():
        np.testing.assert_allclose(outputs[key], values, rtol=1e-9, atol=1e-12)

    def remainder(h):
        change = level.evaluate(xi + h * along)[name] - outputs[name]
        return np.einsum("bkv,bv->bk", weights, change.reshape(batch, -1)) - h * slopes

    step = 1e-3
    scale = step * abs(slopes).max()
    assert scale > 0
    first_order = remainder(step / 4) - remainder(step) / 16
    np.testing.assert_allclose(first_order, 0, atol=1e-4 * scale, err_msg=name)

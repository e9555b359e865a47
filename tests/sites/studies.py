"""Site studies as dictionaries, and single samples of them."""

import shutil
from pathlib import Path

import numpy as np

from mlmc_hpc.noise import sample_inputs
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study
from mlmc_hpc.study.schema import Study
from mlmc_hpc.validation import validate
from tests.support import ROOT

SITE = ROOT / "drivers/site.toml"
FEW = "estimator.samples=[40, 12, 8]"
MESHES = ROOT / "tests/meshes/files"
UNIFORM = {"variance": 0, "mean": np.log(3).item()}
ORIGIN = np.array([500000, 4000000])  # of layers2d.msh, which is 200 by 100


def job(model, directory=MESHES, **sections):
    defaults = {"field": UNIFORM, "estimator": {"samples": [2]}}
    document = defaults | {"model": {"kind": "darcy", "problem": "site"} | model} | sections
    return build_job(validate(Study, document), directory)


def solve(model, level=1, count=1, **sections):
    """The quantities of the first sample, or of several."""
    built = job(model, **sections).model.build(level, None)
    outputs = built.evaluate(sample_inputs(1, level, 0, count, built.inputs))
    return {name: values[0] if count == 1 else values for name, values in outputs.items()}


def through_a_barrier(contrast, **model):
    """The travel time along a cube with a wall across it, and its exact value."""
    cube = {"lower": [0, 0, 0], "upper": [1, 1, 1], "cells": [4, 1, 1], "porosity": 0.2}
    found = solve(
        cube | model,
        level=2,
        field={"variance": 0, "mean": 0},
        boundaries={"west": {"head": 1}, "east": {"head": 0}},
        zones={"wall": {"lower": [0.5, 0, 0], "upper": [0.75, 1, 1], "mean": -contrast}},
        quantities={"t": {"kind": "travel_time", "at": [0.11, 0.47, 0.43], "max_time": 1e30}},
    )
    return found["t"], 0.2 * 0.89 * (0.75 + 0.25 * np.exp(contrast))


def on_map(x, y):
    return (ORIGIN + np.array([x, y])).tolist()


def model_of(study, *changes):
    return build_job(read_study(study, changes), study.parent).model


def copy_site(box):
    """Makes the shipped site the sandbox's study, and returns its table."""
    shutil.copy(SITE, box.directory / "study.toml")
    return Path(shutil.copy(SITE.with_name("site-wells.csv"), box.directory))


def orders(values, exact):
    """The order of convergence from the first to the last of the values, each on the next level."""
    errors = abs(np.subtract(values, exact))
    return np.log2(errors[0] / errors[-1]) / (len(errors) - 1)

"""A heterogeneous site with a river, recharge and wells, beside MODFLOW 6 on the same rock."""

import itertools
import subprocess

import numpy as np
import pytest

from mlmc_hpc.models.darcy.site.aquifer import Coefficients
from mlmc_hpc.models.darcy.site.engine import SiteEngine
from tests.sites.studies import job

pytestmark = pytest.mark.modflow

WIDTH, HEIGHT, RAIN, STORAGE, END = 1600, 800, 4e-4, 1e-3, 2
RIVER, STAGE, BED = np.array([[900, 0], [1100, 400], [1000, 800]]), 19, 0.8
WELLS = {"a": ([450, 350], -500), "b": ([1350, 550], -200)}
POINTS = [[200, 200], [700, 500], [1200, 100], [1500, 700]]
# ln T is constant in squares of 100, so that both programs have exactly the same rock.
SQUARES = np.log(200) + np.random.default_rng(0).standard_normal((16, 8))


def rock(points):
    return SQUARES[tuple((points // 100).astype(int).T)]


def ours():
    times = {"times": [0, END]}
    site = job(
        {"lower": [0, 0], "upper": [WIDTH, HEIGHT], "cells": [16, 8], "element": "rt0"}
        | {"recharge": RAIN, "storage": STORAGE, "anisotropy": {"ratio": 2}},
        boundaries={
            "west": {"head": 22, "conductance": 3},
            "river": {"path": RIVER.tolist(), "head": STAGE, "conductance": BED},
            "aquitard": {"region": "all", "head": 20, "conductance": 1e-4},
        },
        wells={name: {"at": at, "rate": rate} for name, (at, rate) in WELLS.items()},
        time={"end": END, "steps": 2},
        quantities={
            "heads": {"kind": "pressure_average", "lower": np.subtract(POINTS, 20).tolist()}
            | {"upper": np.add(POINTS, 20).tolist()}
            | times,
            **{
                n: {"kind": "outflow", "boundary": n} | times for n in ("river", "west", "aquitard")
            },
        },
    ).model.site
    engine = SiteEngine(site, 4, "cholesky")
    rates = np.array([[rate for _, rate in WELLS.values()]])
    return {
        n: v[0] for n, v in engine(Coefficients(rock(engine.points)[None], None, rates)).items()
    }


def theirs(folder, h=100 / 15):
    import flopy

    mf6, rows, columns = flopy.mf6, round(HEIGHT / h), round(WIDTH / h)
    centres = (np.indices((rows, columns))[::-1].reshape(2, -1).T + 0.5) * h
    k = np.exp(rock(centres)).reshape(rows, columns)

    def cell(point):
        return 0, int(point[1] // h), int(point[0] // h)

    reaches = {}
    for start, end in itertools.pairwise(RIVER):
        for point in np.linspace(start, end, 4001)[:-1] + (end - start) / 8000:
            reaches[cell(point)] = reaches.get(cell(point), 0) + np.linalg.norm(end - start) / 4000
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, nper=2, perioddata=[(1, 1, 1), (END, 60, 1)])
    mf6.ModflowIms(
        simulation,
        outer_dvclose=1e-6,
        inner_dvclose=1e-7,
        inner_maximum=2000,
        relaxation_factor=0.97,
    )
    flow = mf6.ModflowGwf(simulation)
    mf6.ModflowGwfdis(flow, nrow=rows, ncol=columns, delr=h, delc=h, top=1, botm=0)
    mf6.ModflowGwfic(flow, strt=20)
    mf6.ModflowGwfnpf(flow, k=k * 2**0.5, k22=k / 2**0.5)
    mf6.ModflowGwfsto(flow, ss=STORAGE, steady_state={0: True}, transient={1: True})
    mf6.ModflowGwfrcha(flow, recharge=RAIN)
    river = [(at, STAGE, BED * length, 0) for at, length in reaches.items()]
    mf6.ModflowGwfriv(flow, stress_period_data=river, pname="river")
    bank = [((0, i, 0), 22, h / (1 / 3 + h / 2 / (k[i, 0] * 2**0.5))) for i in range(rows)]
    mf6.ModflowGwfghb(flow, stress_period_data=bank, pname="west")
    leaks = [((0, i, j), 20, 1e-4 * h**2) for i, j in np.ndindex(rows, columns)]
    mf6.ModflowGwfghb(flow, stress_period_data=leaks, pname="aquitard")
    mf6.ModflowGwfwel(flow, stress_period_data={1: [(cell(at), q) for at, q in WELLS.values()]})
    saved = {"head_filerecord": "heads", "budgetcsv_filerecord": "budget"}
    mf6.ModflowGwfoc(flow, saverecord=[("head", "last")], **saved)
    simulation.write_simulation(silent=True)
    subprocess.run("mf6", cwd=folder, check=True, capture_output=True, timeout=200)

    with flopy.utils.HeadFile(folder / "heads", precision="double") as file:
        heads = file.get_alldata().reshape(2, -1)
    found = {"heads": [heads[:, abs(centres - at).max(axis=1) < 20].mean(axis=1) for at in POINTS]}
    budget = np.genfromtxt(folder / "budget", delimiter=",", names=True, deletechars="")[[0, -1]]
    for name, column in {
        "river": "RIV(RIVER)",
        "west": "GHB(WEST)",
        "aquitard": "GHB(AQUITARD)",
    }.items():
        found[name] = budget[f"{column}_OUT"] - budget[f"{column}_IN"]
    return found


def test_heads_and_flows_agree_before_and_during_pumping(tmp_path):
    found, expected = ours(), theirs(tmp_path)
    assert (np.diff(expected["heads"]) < -0.05).all()
    np.testing.assert_allclose(found.pop("heads"), expected.pop("heads"), atol=0.01)
    for name, flows in expected.items():
        np.testing.assert_allclose(found[name], flows, atol=0.005 * 700, err_msg=name)

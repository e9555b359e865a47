"""The manual's recipe for an existing model, and the refinement that it imports."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.cli.init import EXAMPLES
from tests.support import ROOT

pytestmark = [pytest.mark.modflow, pytest.mark.filterwarnings("ignore:.*field has no variance")]

PAGE = (ROOT / "docs/modflow.md").read_text()
RECIPE = re.search(r"```py my_model.py\n(.*?)```", PAGE, re.S)[1]

# The strip: a fixed head in the first of eight columns, wells in the fifth, a river in the last.
WIDTH, K, THICKNESS, RECHARGE, HEAD, STAGE, CONDUCTANCE, RATE = 250, 10, 20, 1e-3, 30, 28, 300, 90


@pytest.fixture
def mf6():
    """Imported late, since every other selection of tests collects this file too."""
    import flopy

    return flopy.mf6


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    """Loads it, for the simulation in tmp_path / "model"."""
    monkeypatch.syspath_prepend(EXAMPLES / "modflow")
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    def load(variance=0, wells="375,375,12\n1375,125,8"):
        (tmp_path / "wells.csv").write_text(f"x,y,k\n{wells}\n")
        (tmp_path / "my_model.py").write_text(RECIPE.replace("variance=0.1", f"{variance=}"))
        return runpy.run_path(str(tmp_path / "my_model.py"))

    yield load
    sys.modules.pop("modflow_refine", None)


def sample(model, level):
    xi = np.random.default_rng(1).standard_normal((1, model.build(level, None).inputs))
    return {name: each[0] for name, each in mh.evaluate(model, level, xi).items()}


def stored_heads(path):
    from flopy.utils import HeadFile

    with HeadFile(path) as file:
        return file.get_data()


def strip(mf6, folder, **placement):
    simulation = mf6.MFSimulation(sim_ws=folder / "model", verbosity_level=0)
    mf6.ModflowTdis(simulation)
    mf6.ModflowIms(simulation, outer_dvclose=1e-9, inner_dvclose=1e-10, inner_maximum=500)
    flow = mf6.ModflowGwf(simulation)
    active = np.array([0, 1, 1]).repeat(8).reshape(1, 3, 8)
    sizes = {"delr": WIDTH, "delc": [100, 200, 300], "top": THICKNESS}
    mf6.ModflowGwfdis(flow, nrow=3, ncol=8, idomain=active, **sizes, **placement)
    mf6.ModflowGwfic(flow, strt=HEAD)
    mf6.ModflowGwfnpf(flow, k=np.where(active, K, -999.0))
    mf6.ModflowGwfrcha(flow, recharge=RECHARGE)
    shares = {1: 0.4, 2: 0.6}
    river = [(0, row, 7, STAGE, CONDUCTANCE * share, 20) for row, share in shares.items()]
    mf6.ModflowGwfriv(flow, stress_period_data=river, pname="creek")
    mf6.ModflowGwfchd(flow, stress_period_data=[(0, row, 0, HEAD) for row in shares])
    mf6.ModflowGwfwel(flow, stress_period_data=[(0, i, 4, -RATE * s) for i, s in shares.items()])
    simulation.write_simulation()
    return simulation, flow


def exact_strip():
    """The mean head over the third column, and the flow from the river.

    The flow q (per metre, eastwards) starts from q₀ at the fixed head's edge. Under the river,
    T h″ = c (h − STAGE) − RECHARGE, so at its bank q = √(T c) tanh(WIDTH √(c / T)) (h − h∞).
    """
    t, c, pumped, span = K * THICKNESS, CONDUCTANCE / (500 * WIDTH), RATE / 500, 6 * WIDTH
    q0 = np.polynomial.Polynomial([0, 1])
    q = q0 + RECHARGE * span - pumped
    bank = HEAD - (q0 * span + RECHARGE * span**2 / 2 - pumped * 2.5 * WIDTH) / t
    leakage = np.sqrt(t * c) * np.tanh(WIDTH * np.sqrt(c / t)) * (bank - STAGE - RECHARGE / c)
    (first,) = (q - leakage).roots()
    head = HEAD - (first * 1.5 * WIDTH + RECHARGE * 7 / 6 * WIDTH**2) / t
    return np.array([head, -500 * (q(first) + RECHARGE * WIDTH)])


def test_the_levels_tend_to_the_exact_solution_at_first_order(mf6, recipe, tmp_path):
    strip(mf6, tmp_path)
    model = recipe()["model"]
    found = [sample(model, level) for level in range(5)]
    errors = np.array([[each["heads"][2], each["river"]] for each in found]) - exact_strip()
    np.testing.assert_allclose(errors[2:-1] / errors[3:], 2, rtol=0.1)


def test_rates_and_conductances_keep_their_totals(mf6, recipe, tmp_path):
    simulation, flow = strip(mf6, tmp_path)
    mf6.ModflowGwfdrn(flow, stress_period_data=[(0, 1, 2, HEAD - 1, 7)])
    mf6.ModflowGwfghb(flow, stress_period_data=[(0, 2, 3, HEAD + 2, 11)])
    mf6.ModflowGwfrch(flow, stress_period_data=[(0, 2, 5, 1e-4)], filename="pond", pname="pond")
    mf6.ModflowGwfevta(flow, surface=HEAD - 1, rate=2e-4)
    simulation.write_simulation()
    aquifer, area = recipe()["aquifer"], 7 * WIDTH * 500
    river = CONDUCTANCE * (STAGE - HEAD)
    totals = {"WEL": -RATE, "RIV": river, "RIV(CREEK)": river, "DRN": -7, "GHB": 22}
    totals |= {"RCHA": RECHARGE * area, "RCH": 1e-4 * WIDTH * 300, "EVTA": -2e-4 * area}
    for level in range(3):
        heads, budget = aquifer.solve(level, 1e6 * aquifer.k(level))  # so all heads are HEAD
        assert {name: budget[name] for name in totals} == pytest.approx(totals, rel=1e-4)
        assert (np.isnan(heads) == ~aquifer.active).all()


@pytest.mark.parametrize("external", [False, True])
def test_level_0_is_the_model_itself_with_all_its_options(mf6, recipe, tmp_path, external):
    folder, rng = tmp_path / "model", np.random.default_rng(1)
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, nper=4, perioddata=[(5, 2, 1.5)] * 4)
    mf6.ModflowIms(simulation, complexity="complex", outer_dvclose=1e-9, inner_dvclose=1e-10)
    flow = mf6.ModflowGwf(simulation, newtonoptions="newton under_relaxation")
    mf6.ModflowGwfdis(flow, nlay=2, nrow=3, ncol=4, delr=400, delc=200, top=20, botm=[5, -9])
    mf6.ModflowGwfic(flow, strt=12)
    k, k33 = rng.uniform(5, 15, (2, 3, 4)), rng.uniform(0.01, 0.02, (2, 3, 4))
    scaled = {"k": {"data": k / 4, "factor": 4}, "k33": {"data": k33 / 2, "factor": 2}}
    mf6.ModflowGwfnpf(flow, icelltype=[1, 0], k22=0.5, k22overk=True, **scaled)
    mf6.ModflowGwfsto(flow, iconvert=[1, 0], sy=0.01, steady_state={0: True}, transient={1: True})
    mf6.ModflowGwfriv(flow, stress_period_data=[(0, 0, 0, 12, 500, 10)])
    rain = {0: 1e-4, 2: {"data": rng.uniform(0, 1, (3, 4)), "factor": 1e-3}}
    soil = {"auxiliary": ["soil"], "auxmultname": "soil", "aux": [rng.uniform(0.5, 1, (3, 4))]}
    mf6.ModflowGwfrcha(flow, irch=1, recharge=rain, **soil)
    mf6.ModflowGwfwel(
        flow,
        auxiliary=["share"],
        auxmultname="share",
        boundnames=True,
        stress_period_data={
            1: [((1, 2, 3), -400, 0.5, "old mill"), ((1, 0, 2), -9, 1, None)],
            3: [],
        },
        observations={"wells.csv": [("mill", "wel", (1, 2, 3))]},
    )
    mf6.ModflowGwfoc(flow, head_filerecord="own.hds", saverecord=[("head", "all")])
    if external:
        simulation.set_all_data_external()
    simulation.write_simulation()

    def run():
        subprocess.run("mf6", cwd=folder, check=True, capture_output=True)
        return stored_heads(folder / "own.hds")

    own, files = run(), {path: path.read_bytes() for path in folder.iterdir()}
    loaded = recipe()
    np.testing.assert_allclose(sample(loaded["model"], 0)["heads"], own.ravel(), atol=1e-6)
    np.testing.assert_allclose(sample(loaded["model"], 1)["heads"], own.ravel(), atol=0.5)
    assert {path: path.read_bytes() for path in folder.iterdir()} == files

    flow.npf.k, flow.npf.k33 = ({"data": each, "factor": 3} for each in (k, k33))
    simulation.write_simulation()
    np.testing.assert_allclose(loaded["aquifer"].solve(0, 3 * k)[0], run(), atol=1e-6)


def test_the_field_honours_a_well_on_a_shifted_and_turned_grid(mf6, recipe, tmp_path):
    _, flow = strip(mf6, tmp_path, xorigin=5e5, yorigin=4e6, angrot=30)
    centres = np.stack([flow.modelgrid.xcellcenters, flow.modelgrid.ycellcenters], axis=-1)
    loaded = recipe(0.1, "{},{},20".format(*centres[2, 5]))
    aquifer = loaded["aquifer"]
    np.testing.assert_allclose(aquifer.centres(0), centres, rtol=1e-12)
    parents = np.indices((12, 32)) // 4
    np.testing.assert_array_equal(aquifer.cell(aquifer.centres(2)), parents)

    log_k = mh.FunctionModel(lambda level, x: {"g": np.log(x["k"])}, {"k": loaded["field"]})
    mean = mh.evaluate(log_k, 0, np.zeros((1, log_k.build(0, None).inputs)))["g"][0]
    weights = np.exp(-np.linalg.norm(centres - centres[2, 5], axis=-1) / 1000) * 0.1 / (0.1 + 0.01)
    np.testing.assert_allclose(mean, np.log(K) + weights * np.log(2), atol=0.03)


def test_what_cannot_be_refined_is_refused(mf6, recipe, tmp_path):
    with pytest.raises(mh.InputError, match=r"has no mfsim\.nam"):
        recipe()
    simulation, flow = strip(mf6, tmp_path)
    with pytest.raises(ValueError, match=r"level 1 has \(1, 6, 16\)"):
        recipe()["aquifer"].solve(1, np.ones((1, 3, 8)))

    mf6.ModflowGwfhfb(flow, stress_period_data=[((0, 1, 1), (0, 1, 2), 0.1)])
    series = {"time_series_namerecord": "h", "interpolation_methodrecord": "linear"}
    series["timeseries"] = [(0, 30), (1, 31)]
    mf6.ModflowGwfghb(flow, stress_period_data=[((0, 1, 3), "h", 1)], timeseries=series)
    simulation.write_simulation()
    with pytest.raises(mh.InputError, match="cannot refine a model with HFB, TS"):
        recipe()

    mf6.ModflowGwtdis(mf6.ModflowGwt(simulation, modelname="salt"))
    simulation.write_simulation()
    with pytest.raises(mh.InputError, match="one flow model"):
        recipe()


def test_no_convergence_is_an_error_even_if_the_model_says_to_continue(mf6, recipe, tmp_path):
    simulation, _ = strip(mf6, tmp_path)
    simulation.continue_, simulation.ims.outer_maximum = True, 1
    simulation.write_simulation()
    assert "CONTINUE" in (tmp_path / "model/mfsim.nam").read_text()
    with pytest.raises(RuntimeError, match="convergence failure"):
        sample(recipe()["model"], 0)


def test_the_manuals_command_gives_the_first_sample(mf6, recipe, box):
    strip(mf6, box.directory)
    river = sample(recipe()["model"], 0)["river"]
    box.command("init", "modflow").expect(0)
    command = shlex.split(re.search(r"mlmc-hpc (sample .*)", PAGE)[1])
    printed = re.search(r"river\D*?(-[\d.]+)", box.command(*command).expect(0).out)[1]
    assert float(printed) == pytest.approx(river, rel=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of so few samples
def test_freyberg_has_its_stored_heads_and_then_level_differences_that_shrink(
    freyberg, recipe, tmp_path
):
    shutil.copytree(freyberg, tmp_path / "model", copy_function=shutil.copyfile)
    wells = "3875,7875,6e-5\n2375,3625,8e-5"  # made up
    stored = stored_heads(freyberg / "freyberg.hds")
    found = sample(recipe(0, wells)["model"], 0)
    np.testing.assert_allclose(found["heads"], stored[stored < 1e30], rtol=0, atol=2e-4)

    # With much more variance, some samples have dry cells.
    result = mh.estimate(recipe(0.01, wells)["model"], samples=[8, 4, 4], seed=1)
    first, second = (
        np.std(result.samples(n)["heads"] - result.samples(n, coarse=True)["heads"]) for n in (1, 2)
    )
    assert second < 0.7 * first
    assert result.samples(0)["heads"].std(axis=0).mean() > 0.03

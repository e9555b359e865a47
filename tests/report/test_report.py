import csv
import io
import os
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest

import mlmc_hpc as mh
from benchmarks.known_posteriors import LinearGaussian
from mlmc_hpc.cli import main
from mlmc_hpc.meshes.mesh import box
from mlmc_hpc.methods.mcmc.figures import autocorrelation
from mlmc_hpc.methods.monte_carlo.saving import Comparison
from mlmc_hpc.report.contents import Contents
from mlmc_hpc.report.page import file_names
from mlmc_hpc.report.progress import headline
from mlmc_hpc.report.sheets import sheets
from mlmc_hpc.runs.stored import open_run
from tests.support import CASE_1, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ODD, FIELD = '=1+1,"<script>$\\frac{$\n水', "../=1+1 script frac"


def line(level):
    mesh = box([0.0], [1.0], [2 << level])
    return mesh.points, mesh.cells


def simulate(level, xi):
    return {ODD: xi[:, 0] * (1 + 0.5**level), FIELD: xi[:, 1:] + line(level)[0].T}


MODEL = mh.FunctionModel(simulate, 2, vectorized=True, meshes={FIELD: line}, work=lambda n: 2**n)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.addresses = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["mlmc-hpc"])
    monkeypatch.setattr("os.environ", dict(os.environ))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path, spread = tmp_path_factory.mktemp("run") / "run.h5", {"kind": "variance", "of": FIELD}
    mh.estimate(MODEL, samples=[200, 20], statistics={"spread": spread}, output=path)
    return path, mh.estimate(MODEL, samples=[400, 99], statistics={"spread": spread}, output=path)


def plots(path, *chosen):
    return {plot.name: plot for each in Contents(*open_run(path), chosen) for plot in each.plots}


def rows(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))


def test_a_name_stays_text_everywhere(run, tmp_path):
    path, result = run
    arguments = ["--output", "a.html", "--export", "out", "--format", "png", "--quantity", ODD]
    assert main(["report", str(path), *arguments]) == 0
    shown = ODD.replace("\n", "\\n")
    page, notebook = Page((tmp_path / "a.html").read_text()), Page(result._repr_html_())
    for each in (page, notebook):
        assert shown in each.texts
        assert "script" not in each.tags
    assert all(address.startswith("data:") for address in page.addresses)
    assert page.tags.count("img") == len(list(tmp_path.glob("out/*.png"))) == 4
    assert (tmp_path / "out/levels-1-1-script-frac.png").read_bytes().startswith(b"\x89PNG")
    first = rows((tmp_path / "out/estimates.csv").read_bytes())[0]
    assert (first["quantity"], float(first["mean"])) == ("'" + shown, result[ODD].mean)
    assert repr(result).splitlines()[3].startswith(shown)
    stems = file_names(list(Contents(*open_run(path), [ODD, FIELD])))
    assert stems[f"levels-{FIELD}"] == stems[f"levels-{ODD}"] + "-2"


@pytest.mark.parametrize(
    ("name", "cell"), [(" -1", "' -1"), ('a;"@b;c;=d', "a;'\"@b;c;'=d"), ("a-b", "a-b")]
)
def test_no_cell_starts_a_formula_whatever_the_separator(name, cell):
    model = mh.FunctionModel(lambda level, xi: {name: xi[0]}, 1, levels=1)
    for content in sheets(mh.estimate(model, samples=[8])).values():
        assert rows(content)[0]["quantity"] == cell


def test_a_single_level_shows_the_probes_that_chose_it(tmp_path):
    result = mh.estimate(MODEL, method="mc", tolerance={ODD: 0.1}, output="run.h5")
    pairs = [[each.level, each.variance[ODD]] for each in result.probes if each.paired]
    drawn = plots(tmp_path / "run.h5", ODD)[f"levels-{ODD}"].figure.axes[1].lines[1]
    assert drawn.get_xydata().tolist() == pairs != []


@pytest.mark.parametrize(("tolerance", "shown"), [({"small": 0.1}, "small"), (0.1, "large[1]")])
def test_progress_shows_the_largest_error_that_has_a_tolerance(tolerance, shown):
    def outputs(level, xi):
        return {"small": xi[:, 0] / 9, "large": xi * [1, 2]}

    model = mh.FunctionModel(outputs, 2, vectorized=True, levels=1)
    assert f"] {shown} = " in headline(mh.estimate(model, tolerance=tolerance))


def test_the_file_holds_the_fields_and_the_work_of_both_jobs(run):
    path, result = run
    loaded, record = open_run(path)
    np.testing.assert_equal(loaded.solutions, result.solutions)
    assert loaded.solutions[FIELD].points is loaded.solutions["spread"].points
    timeline = record.timeline
    assert [ranks for _, ranks in timeline.jobs] == [1, 1]
    assert timeline.present.sum() == pytest.approx(result.wall_seconds, rel=1e-4)
    assert (sum(timeline.busy.values()) <= timeline.present + 1e-6).all()
    for term, accumulator in record.accumulators.items():
        assert (
            timeline.busy[term.stream].sum()
            >= accumulator.timing.seconds + accumulator.timing.cold_seconds
            > 0
        )


def test_the_figures_show_the_results_numbers(run):
    path, result = run
    drawn = plots(path, ODD, "spread")
    fine, difference = drawn[f"levels-{ODD}"].figure.axes[1].lines
    np.testing.assert_allclose(fine.get_ydata(), [4, 2.25], rtol=0.45)
    assert difference.get_xydata().tolist() == [[1, result.levels[1].variance[ODD]]]
    assert list(drawn["cost-and-samples"].figure.axes[1].lines[0].get_ydata()) == [400, 99]
    assert drawn[f"saving-{ODD}"].figure.axes[0].lines[-1].get_ydata() == 400 + 3 * 99
    curve = drawn["field-spread"].figure.axes[0].lines[0]
    np.testing.assert_array_equal(np.unique(curve.get_xdata()), np.linspace(0, 1, 5))


def test_an_exceedance_says_which_side_it_counts(tmp_path):
    event = {"kind": "exceedance", "of": "q", "threshold": [1, 2]}
    model = mh.FunctionModel(lambda level, xi: {"q": xi[:, 0]}, 1, vectorized=True)
    statistics = {"above": event, "below": event | {"below": True}}
    mh.estimate(model, samples=[400], statistics=statistics, output=tmp_path / "run.h5")
    drawn, estimates = (
        plots(tmp_path / "run.h5"),
        next(iter(Contents(*open_run(tmp_path / "run.h5")))),
    )
    for side, exact in (("above", 0.159), ("below", 0.841)):
        plot = drawn[f"distribution-{side}"]
        assert plot.figure.axes[0].lines[0].get_ydata()[0] == pytest.approx(exact, abs=0.07)
        assert plot.figure.axes[0].get_ylabel() == f"probability of being {side}"
        assert f"q is {side} the threshold" in plot.caption
        assert f"{side} is the probability that q is {side} the" in " ".join(estimates.notes)


def test_a_slip_overwrites_nothing(run, tmp_path, capsys):
    shutil.copy(run[0], "run.h5")
    for arguments, message in (
        (["--output", "run.h5"], "it exists, and is not a report"),
        (["--output", "no/a.html"], "its directory does not exist"),
        (["--export", "run.h5"], "--export: cannot make"),
        (["--quantity", "spred"], "did you mean 'spread'?"),
        (["--format", "png"], "needs --export"),
    ):
        assert main(["report", "run.h5", *arguments]) == 2
        assert message in capsys.readouterr().err
    assert main(["report", str(CASE_1)]) == 2
    assert "case1.toml is a study, not a run file" in capsys.readouterr().err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [run[0].read_bytes()]


def test_a_run_without_a_sample_says_why_and_its_page_is_replaced(tmp_path):
    with pytest.raises(mh.RunError):
        mh.estimate(mh.FunctionModel(lambda level, xi: 1 / 0, 1), tolerance=1, output="run.h5")
    assert main(["report", "run.h5"]) == main(["report", "run.h5"]) == 0
    text = " ".join(Page((tmp_path / "run.html").read_text()).texts)
    assert "Failed after" in text
    assert "failed: ZeroDivisionError" in text


def test_a_file_of_format_1_has_no_fields_or_timeline():
    result, record = open_run(ROOT / "tests/store/formats/1.h5")
    sections = {each.title: each for each in Contents(result, record, ["wells"])}
    assert [plot.name for plot in sections["Levels"].plots] == ["levels-wells", "cost-and-samples"]
    assert "Run the study again" in sections["Fields"].notes[0]
    assert not sections["Timeline"].plots
    places = [(e["quantity"], e["component"], e["at"]) for e in rows(sheets(result)["estimates"])]
    assert {("wells", "[1]", ""), ("high", "", "1.5")} <= set(places)


def test_chains_have_their_traces_and_table(tmp_path):
    keys = {"method": "mlmcmc", "proposal": "dili", "samples": [2048, 512], "output": "run.h5"}
    result = mh.estimate(LinearGaussian().model, observations=LinearGaussian.observations, **keys)
    drawn = plots(tmp_path / "run.h5", "q")
    trace = drawn["chains-q"].figure.axes[0].lines[1]
    np.testing.assert_array_equal(trace.get_ydata(), result.draws["q"][1])
    assert {"mixing", "laplace"} <= drawn.keys()
    r_hats = [float(e["r_hat"]) for e in rows(sheets(result)["chains"]) if e["quantity"] == "q"]
    assert r_hats == [each.r_hat["q"] for each in result.chains]


def test_the_autocorrelation_of_a_moving_sum():
    noise = np.random.default_rng(0).standard_normal((40, 1001))
    found = autocorrelation(noise[:, 1:] + noise[:, :-1])
    np.testing.assert_allclose(found[:3], [1, 0.5, 0], atol=4 * (1.5 / noise.size) ** 0.5)


def test_costs_against_those_worked_out_by_hand():
    """The biases are 0.4 and 0.1, and a sample of level 1 alone costs 8."""
    columns = np.array([[5, -0.3], [4, 0.01], [4, 3], [1, 9]], float)
    found = Comparison(*columns, bias=0.1).costs_at(np.array([0.05, 0.2, 2]))
    expected = [[np.inf, 24 / 0.03, 4 / 3.84], [np.inf, 2.3**2 / 0.03, 4 / 3.84]]
    np.testing.assert_allclose(found, expected)

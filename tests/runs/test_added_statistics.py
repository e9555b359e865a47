"""A statistic that is added to a stored run equals that of a run that had it from the start."""

import shutil
import signal
import warnings

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.results.result import to_json
from mlmc_hpc.statistics.accumulator import BatchResult
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.terms import Term
from mlmc_hpc.store import runfile
from tests.models.external import run_study
from tests.runs.test_extending import wave
from tests.runs.test_kept_samples import assert_same_samples
from tests.store.test_formats import FORMATS
from tests.support import assert_same_answer, until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OBSERVED = {"quantity": "q", "values": [1.5], "noise_std": 1.0}
FIRST = {
    "spread": {"kind": "variance", "of": "q"},
    "high": {"kind": "exceedance", "of": "q", "threshold": 1},
    "gone": {"kind": "density", "of": "r"},
}
LATER = {
    "fourth": {"kind": "central_moment", "of": "q", "order": 4},
    "high": {"kind": "exceedance", "of": "q", "threshold": 2},
    "median": {"kind": "quantile", "of": "q", "probability": 0.5},
}


class Solves:
    """On the class, where the digests of a model's values do not look."""

    count = 0


def model(change=lambda xi: 0):
    def simulate(level, xi):
        Solves.count += len(xi)
        q = np.exp(xi[:, 0] / 2) + 0.5**level * xi[:, 1] / 4 + change(xi)
        return {"q": q, "r": xi[:, 1]}

    return mh.FunctionModel(simulate, 2, vectorized=True, work=lambda level: 2**level)


def assert_same(first, second):
    assert_same_answer(to_json(first), to_json(second), 1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [{}, {"antithetic": True}, {"method": "mlqmc", "points": "sobol"}, {"observations": OBSERVED}],
    ids=["random", "antithetic", "quasi-random", "weighted"],
)
def test_statistics_are_added_changed_and_removed(tmp_path, keys):
    stored = keys | {"output": tmp_path / "run.h5"}
    mh.estimate(model(), samples=[8192, 256], statistics=FIRST, **stored)
    for samples, statistics in [([8192, 256], LATER), ([8192, 512], FIRST), ([8192, 1024], {})]:
        goal = {"samples": samples, "statistics": statistics}
        assert_same(mh.estimate(model(), **goal, **stored), mh.estimate(model(), **goal, **keys))


@pytest.mark.parametrize(("count", "repeated"), [(4000, 0), (6000, 6000 - 4096)])
def test_only_the_samples_that_were_not_kept_are_repeated(tmp_path, count, repeated):
    mh.estimate(model(), samples=[count], output=tmp_path / "run.h5")
    before, statistics = Solves.count, {"fourth": LATER["fourth"]}
    mh.estimate(model(), samples=[count], statistics=statistics, output=tmp_path / "run.h5")
    assert repeated <= Solves.count - before <= repeated + 0.05 * count


def test_failed_samples_stay_out(tmp_path):
    failing = model(lambda xi: np.where(xi[:, 1] > 2.5, np.nan, 0))
    keys = {"samples": [5000, 200], "max_failures": 100}
    assert mh.estimate(failing, output=tmp_path / "run.h5", **keys).failed_share
    later = mh.estimate(failing, statistics=LATER, output=tmp_path / "run.h5", **keys)
    assert_same(later, mh.estimate(failing, statistics=LATER, **keys))


def test_a_whole_field_gets_its_variance(tmp_path):
    keys = {"samples": [100, 20], "statistics": {"v": {"kind": "variance", "of": "u"}}}
    mh.estimate(wave(1), samples=[100, 20], output=tmp_path / "run.h5")
    later, direct = (
        mh.estimate(wave(1), output=tmp_path / "run.h5", **keys),
        mh.estimate(wave(1), **keys),
    )
    np.testing.assert_allclose(
        later.solutions["v"].values, direct.solutions["v"].values, atol=1e-12
    )
    assert "u" not in later.samples(0)


def test_a_change_to_one_repeated_sample_is_refused_and_leaves_no_trace(tmp_path):
    keys = {"samples": [5000, 50], "output": tmp_path / "run.h5"}
    mh.estimate(model(), **keys)
    one = mh.noise.sample_inputs(0, 0, 4500, 4501, 2)[0, 0]
    with pytest.raises(
        mh.InputError, match="the samples of level 0 no longer have the values of 'q'"
    ):
        mh.estimate(model(lambda xi: 0.1 * (xi[:, 0] == one)), statistics=LATER, **keys)
    direct = mh.estimate(model(), samples=[5000, 50], statistics=LATER)
    assert_same(mh.estimate(model(), statistics=LATER, **keys), direct)


@pytest.mark.parametrize("change", [0.1, np.nan])
def test_a_refused_replay_leaves_the_file_as_it_was(tmp_path, change):
    path, one = tmp_path / "run.h5", mh.noise.sample_inputs(0, 0, 4500, 4501, 2)[0, 0]
    mh.estimate(model(), samples=[5000], statistics=FIRST, output=path)
    before, changed = path.read_bytes(), model(lambda xi: np.where(xi[:, 0] == one, change, 0))
    with pytest.raises(mh.InputError, match=r"the samples of level 0 no|fails on sample 4500"):
        mh.estimate(changed, samples=[5000], statistics=LATER, output=path)
    assert path.read_bytes() == before


def test_a_refusal_discards_what_a_changed_model_replayed_in_an_earlier_job(tmp_path):
    path, keys = tmp_path / "run.h5", {"samples": [5000], "keep_samples": 0}
    mh.estimate(model(), output=path, **keys)
    mh.estimate(model(lambda xi: 1), samples=[9], statistics=LATER, output=tmp_path / "other.h5")
    record, other = runfile.read(path), runfile.read(tmp_path / "other.h5")
    record.accumulators[Term.alone(0)].replay = other.accumulators[Term.alone(0)]
    record.study, record.bins = record.study | {"statistics": other.study["statistics"]}, other.bins
    runfile.write(path, record)
    with pytest.raises(mh.InputError, match="the samples of level 0 no longer"):
        mh.estimate(model(), statistics=LATER, output=path, **keys)
    later = mh.estimate(model(), statistics=LATER, output=path, **keys)
    assert later["high"].mean == pytest.approx(
        mh.estimate(model(), statistics=LATER, **keys)["high"].mean
    )


@pytest.mark.parametrize("keep", [4600, "all"])
def test_a_changed_models_samples_are_not_kept(tmp_path, keep):
    keys = {"samples": [5000], "output": tmp_path / "run.h5"}
    mh.estimate(model(), **keys)
    one = mh.noise.sample_inputs(0, 0, 4500, 4501, 2)[0, 0]
    with pytest.raises(mh.InputError, match="the samples of level 0 no longer"):
        mh.estimate(model(lambda xi: 0.1 * (xi[:, 0] == one)), keep_samples=keep, **keys)
    later = mh.estimate(model(), keep_samples=keep, **keys)
    direct = mh.estimate(model(), keep_samples=keep, samples=[5000])
    assert_same_samples(later.samples(0), direct.samples(0))


def test_samples_that_ran_ahead_do_not_enter_without_the_new_sums(tmp_path):
    path = tmp_path / "run.h5"
    mh.estimate(model(), samples=[136], output=tmp_path / "more.h5")
    mh.estimate(model(), samples=[128], output=path)
    record, ahead = runfile.read(path), mh.load(tmp_path / "more.h5").samples(0)
    (accumulator,) = record.accumulators.values()
    outputs = np.array([ahead["q"][128:], ahead["r"][128:]])
    moments = Moments.of(np.array([outputs, outputs, 0 * outputs]))
    accumulator.add(BatchResult(Term.alone(0), 128, 136, moments))
    runfile.write(path, record)
    goal = {"samples": [256], "statistics": LATER}
    assert_same(mh.estimate(model(), output=path, **goal), mh.estimate(model(), **goal))


@pytest.mark.parametrize("name", ["1", "2", "2-ratio"])
def test_older_files_get_a_statistic_by_repeating(tmp_path, name):
    for file in (f"{name}.toml", f"{name}.h5"):
        shutil.copy(FORMATS / file, tmp_path)
    added = 'statistics.added={ kind = "quantile", of = "outflow", probability = 0.5 }'
    later = run_study(tmp_path / f"{name}.toml", added)
    (tmp_path / f"{name}.h5").unlink()
    assert later.reloaded
    assert_same(later, run_study(tmp_path / f"{name}.toml", added))


@pytest.mark.parametrize("method", ["mcmc", "mlmcmc"])
def test_chains_go_on_from_their_states_and_say_so(tmp_path, method):
    def linear(level, xi):
        return {"q": xi[:, 0] + 0.1 * (1 - level)}

    exact = mh.FunctionModel(linear, 1, vectorized=True, levels=2)
    keys = {"method": method, "observations": OBSERVED, "output": tmp_path / "run.h5"}
    keys |= {"samples": [4096 * (method == "mlmcmc"), 4096]}
    first = mh.estimate(exact, **keys)
    later = mh.estimate(exact, statistics={"spread": FIRST["spread"]}, **keys)
    for before, after in zip(first.chains, later.chains, strict=True):
        assert (after.steps, after.burn_in) == (before.steps, before.burn_in + before.steps)
    assert abs(later["spread"].mean - 0.5) < 4 * later["spread"].std_error < 0.2
    without = mh.estimate(exact, **keys)
    assert without["q"].mean == later["q"].mean
    for result in (later, without):
        assert any("could not serve 'spread'" in text for text in result.warnings)


def test_chains_warn_before_they_give_up_their_steps(tmp_path):
    path = tmp_path / "run.h5"
    keys = {"method": "mcmc", "observations": OBSERVED, "samples": [256], "output": path}
    mh.estimate(model(), **keys)
    before = path.read_bytes(), Solves.count
    warnings.filterwarnings("error", "The stored steps")  # pytest undoes this
    with pytest.raises(UserWarning, match="could not serve 'spread'"):
        mh.estimate(model(), statistics={"spread": FIRST["spread"]}, **keys)
    assert (path.read_bytes(), Solves.count) == before


SLOW_OR_COUNTED = """
def hook(level, xi):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    if "COUNT" in os.environ:
        with open(os.environ["COUNT"], "a") as solves:
            solves.write(".")
"""


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_job_that_ends_in_the_middle_loses_nothing(box, number):
    keys = "\n[run]\ncheckpoint_seconds = 0.1\nkeep_samples = 20"
    box.python_study("tolerance = { q = 0.03 }" + keys, SLOW_OR_COUNTED)
    first = box.run(ranks=3).json
    added = 'statistics.s={ kind = "quantile", of = "v", probability = [0.1, 0.9] }'

    def repeated():
        replays = (each.replay for each in runfile.read(box.run_file).accumulators.values())
        return sum(len(each.done) for each in replays if each)

    job = box.start(added, env={"PAUSE": "0.002"})
    until(lambda: repeated() > 600)
    job.process.send_signal(number)
    job.wait()
    halfway, through = mh.load(box.run_file), repeated()
    assert_same_answer(to_json(halfway), first)
    assert any("being repeated for 's'" in text for text in halfway.warnings)

    later = box.run(added, ranks=3, env={"COUNT": "solves"}).json
    solves = sum(each["samples"] * (1 + each["paired"]) for each in first["levels"])
    assert (box.directory / "solves").stat().st_size < solves - through / 2
    kept = mh.load(box.run_file).samples(1)
    box.run_file.unlink()
    # The new statistic may complete a pilot that was cut.
    box.python_study(f"samples = {[each['samples'] for each in later['levels']]}{keys}")
    direct = run_study(box.directory / "study.toml", added)
    assert_same_answer(later, to_json(direct), 1e-9)
    assert_same_samples(kept, direct.samples(1))

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.methods.mcmc import trace

TIMES = np.linspace(0, 1, 3000)


def line(level, x):
    return {"slope": x[:, 0], "y": TIMES * x[:, :1] + x[:, 1:] + 0.05 / 4**level, "last": x[:, 1]}


def run(method, samples, output=None):
    model = mh.FunctionModel(line, inputs=2, vectorized=True, work=lambda level: 4**level)
    observations = {"quantity": "y", "values": TIMES, "noise_std": 60}
    keys = {"method": method, "samples": samples, "chains": 8, "observations": observations}
    return mh.estimate(model, seed=1, output=output, **keys)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("method", "samples"), [("mcmc", [2048]), ("mlmcmc", [1024, 256])])
def test_watching_some_of_many_observations_changes_only_their_errors(
    tmp_path, monkeypatch, method, samples
):
    if method == "mlmcmc":  # the measured rate depends on which are watched
        monkeypatch.setattr("mlmc_hpc.methods.mcmc.subchains.MOST_SUBSAMPLING", 4)
    some = run(method, samples, tmp_path / "some.h5")
    monkeypatch.setattr(trace, "MANY_OBSERVED", len(TIMES))
    every = run(method, samples, tmp_path / "every.h5")
    for name in ("slope", "last", "y"):
        np.testing.assert_allclose(some[name].mean, every[name].mean, rtol=1e-9)
    for name in ("slope", "last"):
        assert some[name].std_error == pytest.approx(every[name].std_error, rel=1e-9)
    ratios = some["y"].std_error / every["y"].std_error
    assert 0.99 < ratios.min() < ratios.max() < 2
    assert some.draws["y"].shape == every.draws["y"].shape
    assert (tmp_path / "some.h5").stat().st_size < (tmp_path / "every.h5").stat().st_size / 3


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_such_a_run_is_extended_with_the_same_steps(tmp_path):
    run("mcmc", [512], tmp_path / "run.h5")
    extended, whole = run("mcmc", [2048], tmp_path / "run.h5"), run("mcmc", [2048])
    np.testing.assert_allclose(extended["y"].mean, whole["y"].mean, rtol=1e-9)
    np.testing.assert_allclose(extended["y"].std_error, whole["y"].std_error, rtol=1e-6)


def test_a_component_that_is_not_watched_shows_that_its_chains_lie_apart():
    series = np.random.default_rng(0).standard_normal((64, 32, 4, 2002))
    watched = trace.watched_components(2000, slice(0, 2000))
    stuck = np.setdiff1d(range(2000), watched)[0]
    series[..., stuck] = series[0, ..., stuck]
    found = trace.Trace.empty(32, np.zeros(series.shape[2:]), watched)
    stretch = trace.Stretch.of(series, found.centre, 0, found.grain(64))
    found.extend(64, [(slice(None), [stretch])])
    mixing = found.mixing()
    assert mixing.time[trace.ESTIMATE, stuck] == pytest.approx(64 * 32 / 31)
    assert mixing.r_hat[trace.TOP].argmax() in watched
    assert len(set(watched[:-2] % 127)) > 64

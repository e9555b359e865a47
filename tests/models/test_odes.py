import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ndtr

import mlmc_hpc as mh
from tests.sites.studies import model_of
from tests.support import ROOT

PREDATOR_PREY, EPIDEMIC = (ROOT / f"drivers/{name}.toml" for name in ("predator_prey", "epidemic"))


def outputs(model, level, xi):
    return {name: each[0] for name, each in model.build(level, None).evaluate(xi[None]).items()}


def test_predator_prey_converges_to_its_exact_value_at_first_order():
    errors = [outputs(model_of(PREDATOR_PREY), n, np.zeros(2))["prey"] - 1.394199 for n in (6, 7)]
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.02)


def test_the_mean_and_variance_of_the_prey():
    statistics = {"spread": {"kind": "variance", "of": "prey"}}
    keys = {"tolerance": {"prey": 0.002, "spread": 0.001}, "statistics": statistics}
    result = mh.estimate(model_of(PREDATOR_PREY), **keys)
    for name, truth in (("prey", 1.492200), ("spread", 0.077807)):
        assert abs(result[name].mean - truth) < 3 * result[name].rmse


def test_sir_ends_at_its_exact_final_size_and_peak():
    model = model_of(EPIDEMIC, "model.kind=sir", "model.end_time=400")
    found, ratio = outputs(model, 10, np.zeros(2)), 0.3 / 0.1
    assert found["susceptible"] == pytest.approx(0.999 * np.exp(-ratio * found["recovered"]), 1e-3)
    assert found["peak_infectious"] == pytest.approx(1 - (1 + np.log(ratio * 0.999)) / ratio, 1e-3)


def test_seir_with_births_agrees_with_scipy():
    xi = np.array([0.3, -1, 2])
    model = model_of(EPIDEMIC, "model.birth_rate=0.01", "model.end_time=80")
    (beta, alpha, gamma), mu = [0.25, 0.15, 0.08] + ndtr(xi) * [0.1, 0.1, 0.04], 0.01

    def slopes(t, state):
        s, e, i, r = state
        flows = [-beta * s * i, beta * s * i - alpha * e, alpha * e - gamma * i, gamma * i]
        return flows + mu * (np.array([1, 0, 0, 0]) - [s, e, i, r])

    exact = solve_ivp(slopes, (0, 80), [0.999, 0, 0.001, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose([*outputs(model, 10, xi).values()][:4], exact, rtol=1e-3)

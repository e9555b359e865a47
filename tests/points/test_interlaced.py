"""Interlaced digital nets: their digits, their order, and their errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import mlmc_hpc as mh
from benchmarks.smooth_problems import exact_outflow, true_errors, uniform
from mlmc_hpc.points.interlaced import Interlaced
from mlmc_hpc.points.rules import Scrambles, Sobol


def one_level(function, inputs):
    return mh.FunctionModel(
        lambda _, xi: {"q": function(ndtr(xi))}, inputs, vectorized=True, levels=1
    )


def estimate(model, **keys):
    return mh.estimate(model, method="qmc", points="interlaced", **keys)["q"]


@given(st.integers(0, 2**16 - 1), st.integers(0, 9), st.integers(0, 2**64 - 1))
def test_a_point_takes_its_digits_in_turns_from_two_sobol_coordinates(number, seed, shift):
    numbers, scrambles = np.array([number]), Scrambles(seed, 0, np.array([3]))
    (sobol,) = Sobol().points(numbers, np.zeros((1, 6), np.uint64), scrambles).tolist()
    (found,) = Interlaced().points(numbers, np.full((1, 3), shift, np.uint64), scrambles).tolist()
    for word, first, second in zip(found, sobol[::2], sobol[1::2], strict=True):
        digits = "".join(a + b for a, b in zip(f"{first:064b}", f"{second:064b}", strict=True))
        assert word ^ shift == int(digits[:64], 2)


@pytest.mark.parametrize("seed", [0])
def test_the_error_of_a_smooth_function_falls_like_the_inverse_square(seed):
    model, bits = one_level(lambda u: np.exp(u[:, 0] + u[:, 1] / 4), 2), [3, 6, 9, 12]
    exact, errors = (np.e - 1) * 4 * np.expm1(1 / 4), []
    for each in bits:
        found = [
            estimate(model, samples=[4 << each], shifts=4, seed=16 * seed + n) for n in range(16)
        ]
        errors.append(np.sqrt(np.mean([(one.mean - exact) ** 2 for one in found])))
    assert np.polyfit(bits, np.log2(errors), 1)[0] < -1.8


def test_randomisations_that_agree_on_a_step_are_not_believed():
    """One point in 64 cells: all fall on one side of an edge so near the end of a cell."""
    found = estimate(one_level(lambda u: 1.0 * (u[:, 0] < 0.5001), 1), samples=[16 * 64])
    assert 0 < abs(found.mean - 0.5001) < found.std_error


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_error_on_the_uniform_prior_falls_faster_than_sobols():
    field, bits = uniform(4, 32), [4, 7, 10]
    truth = exact_outflow(field).mean
    ours = [true_errors(field, "interlaced", each, truth, 8) for each in bits]
    assert np.polyfit(bits, np.log2(ours), 1)[0] < -1.7
    assert ours[-1] < true_errors(field, "sobol", bits[-1], truth, 8) / 10


@pytest.mark.long
def test_a_run_extends_on_two_ranks_to_the_serial_answer(box):
    box.python_study('method = "mlqmc"\npoints = "interlaced"\nsamples = [128, 32]')
    box.run()
    more = "estimator.samples=[1024, 64]"
    extended, direct = box.run(more, ranks=2).json, box.run(more, output="direct.h5").json
    assert extended["quantities"]["q"]["mean"] == pytest.approx(direct["quantities"]["q"]["mean"])
    assert "estimator.points" in box.run("estimator.points=sobol", status=2).err

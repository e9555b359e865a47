import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr
from scipy.stats import qmc

import mlmc_hpc as mh
from mlmc_hpc.noise import random_words, sample_inputs
from mlmc_hpc.points.cbc import generating_vector
from mlmc_hpc.points.inputs import Inputs, Points
from mlmc_hpc.points.rules import Lattice, Scrambles, Sobol, _vector
from mlmc_hpc.points.vector_file import read_vector

SHIFTS = 4
RULES = {"lattice": Lattice(vector=(1, 433, 315, 229, 97)), "sobol": Sobol(5)}


def level_with(inputs):
    return mh.FunctionModel(lambda level, xi: {}, inputs).build(0, None)


def uniforms(rule, count, seed=1, inputs=5):
    """[randomisation, point, input]"""
    (xi,) = Inputs(Points(seed, False, rule, SHIFTS), 0, level_with(inputs))(0, SHIFTS * count)
    return ndtr(xi).reshape(count, SHIFTS, inputs).swapaxes(0, 1)


def squared_error(vector, weights, bits):
    x = np.outer(np.arange(2**bits), vector) % 2**bits / 2**bits
    return np.prod(1 + np.array(weights) * (x * x - x + 1 / 6), axis=1).mean() - 1


def test_each_component_is_the_one_that_a_search_of_all_candidates_finds():
    weights, sizes = tuple(1 / j**2 for j in range(1, 7)), range(3, 9)
    vector = generating_vector(weights, sizes[-1]).astype(int).tolist()
    for j in range(1, len(weights)):
        candidates = range(1, 2 ** sizes[-1], 2)
        errors = np.array(
            [
                [squared_error([*vector[:j], z], weights[: j + 1], m) for m in sizes]
                for z in candidates
            ]
        )
        gains = errors - [squared_error(vector[:j], weights[:j], m) for m in sizes]
        worst = dict(zip(candidates, (gains / gains.min(axis=0)).max(axis=1), strict=True))
        unused = [z for z in candidates if z not in vector[:j] and 256 - z not in vector[:j]]
        assert worst[vector[j]] == pytest.approx(min(map(worst.get, unused)), rel=2e-4)


def test_the_worst_case_error_falls_nearly_like_one_over_n():
    weights = tuple(1 / j**2 for j in range(1, 51))
    vector = generating_vector(weights, 14).astype(int)
    errors = [squared_error(vector, weights, m) ** 0.5 for m in range(6, 15)]
    assert -np.polyfit(range(6, 15), np.log2(errors), 1)[0] > 0.8


def test_lattice_points_are_a_shifted_lattice_at_every_power_of_two():
    for count in (8, 64):
        for points in uniforms(RULES["lattice"], count):
            found = np.rint((points - points[0]) * count) % count
            expected = np.outer(np.arange(count), RULES["lattice"].vector) % count
            assert sorted(found.tolist()) == expected.tolist()


def test_sobol_points_are_a_net_with_the_discrepancy_of_scipys():
    ours = uniforms(RULES["sobol"], 256)
    for points in ours:
        assert len({(int(16 * x), int(16 * y)) for x, y in points[:, :2]}) == 256
    theirs = [qmc.discrepancy(qmc.Sobol(5, seed=seed).random(256)) for seed in range(8)]
    assert np.mean([*map(qmc.discrepancy, ours)]) == pytest.approx(np.mean(theirs), rel=0.2)


@pytest.mark.parametrize(("dimension", "count"), [(3, 2**13), (200, 64)])
def test_sobol_points_are_scipys_to_the_bit_but_for_their_shift(dimension, count):
    """A run file holds only sums, so the points that extend it must never change."""
    (word,) = random_words(7, -2, 2**62 + 5, 2**62 + 6)
    engine = qmc.Sobol(dimension, seed=np.random.default_rng(int(word)))
    theirs = (engine.random(count) * 2**30).astype(np.uint64) << np.uint64(34)
    numbers, shifts = np.arange(count), np.tile(theirs[0], (count, 1))
    ours = Sobol().points(numbers ^ numbers >> 1, shifts, Scrambles(7, -2, np.full(count, 5)))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_randomisations_are_uniform_and_independent(rule):
    points = np.array([uniforms(rule, 4, seed)[:2, 3, 4] for seed in range(100)])
    assert abs(points.mean() - 0.5) < 4 / np.sqrt(12 * points.size)
    assert points.std() == pytest.approx(12**-0.5, rel=0.15)
    assert abs(np.corrcoef(points.T)[0, 1]) < 4 / np.sqrt(len(points))


@given(st.sampled_from([*RULES.values()]), st.integers(0, 10**4), st.integers(1, 50))
def test_a_sample_is_the_same_in_any_batch_and_further_inputs_are_random(rule, start, count):
    inputs = Inputs(Points(3, True, rule, SHIFTS), 2, level_with(8))
    xi, mirrored = inputs(start, start + count)
    np.testing.assert_array_equal(xi[-1], inputs(start + count - 1, start + count)[0][0])
    np.testing.assert_array_equal(xi[:, 5:], sample_inputs(3, 2, start, start + count, 8)[:, 5:])
    np.testing.assert_array_equal(mirrored, -xi)


def test_circulant_inputs_are_ordered_by_the_variance_that_they_carry():
    keys = {"covariance": "matern", "nu": 1.5, "length": 0.3, "distribution": "normal"}
    field = mh.RandomField([0, 0], [1, 1], 4, sampler="circulant", **keys)
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 2), axis=-1).reshape(-1, 2)
    sampler = field.build(0, [nodes])
    order = sampler.important_inputs(sampler.inputs)
    carried = (next(sampler.sample(np.eye(sampler.inputs))) ** 2).mean(axis=1)
    assert sorted(order) == list(range(sampler.inputs))
    assert carried[order[:10]].sum() > 0.9 * np.sort(carried)[-10:].sum() > carried[:10].sum()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("1\n433\n315\n", "utf-8"),
        ("1, 433, 315", "utf-8-sig"),
        ("1.0\n4.330000000000000000e+02\n3.15E2\n", "ascii"),
        ("# j z\r\n1\t1\r\n2\t433\r\n\r\n3\t315 # last\r\n", "utf-16"),
        ("# lattice\n3 # dimensions\n1024 # points\n1\n433\n315\n", "utf-8"),
    ],
)
def test_generating_vectors_in_their_usual_forms(tmp_path, text, encoding):
    (tmp_path / "z.txt").write_bytes(text.encode(encoding))
    assert read_vector(tmp_path / "z.txt") == [1, 433, 315]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n4.5\n", "line 2 .* '4.5', not a whole number"),
        ("1 1\n3 433\n", "the rows of"),
        ("# lattice\n4\n1024\n1\n433\n", "as many components as it declares"),
        ("1\n432\n", "the component 432"),
        ("", "no components"),
        ("1\n" * 600_000, "larger than the 1 MiB"),
    ],
    ids=range(6),
)
def test_a_bad_generating_vector_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "z.txt").write_text(text)
    model = mh.FunctionModel(lambda level, xi: {"q": xi[0]}, 1)
    with pytest.raises(mh.InputError, match=f"^generating_vector: .*{message}"):
        mh.estimate(model, samples=[16], method="qmc", generating_vector=tmp_path / "z.txt")


def test_a_searched_vector_is_kept_for_later_processes(tmp_path, monkeypatch):
    monkeypatch.setattr("mlmc_hpc.machine.caches.kernel_cache", lambda: tmp_path)
    monkeypatch.setattr("mlmc_hpc.points.rules._MOST_BITS", 8)
    lattices = [Lattice((1.0, 0.5, 0.2, 0.1)), Lattice((0.001, 0.002, 9.0, 0.1))]
    expected = [generating_vector(each.weights, 8).tolist() for each in lattices]
    assert expected[0] != expected[1]
    for _ in range(2):
        assert [_vector.__wrapped__(each, 4).tolist() for each in lattices] == expected
        monkeypatch.setattr("mlmc_hpc.points.cbc.generating_vector", None)

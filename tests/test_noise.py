import hashlib

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlmc_hpc.noise import normals, philox, sample_inputs

U = np.uint64


@numba.njit
def block(low, high, key):
    return philox(low, high, key)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), 0, (0xE169C58D_6627E8D5, 0x9B00DBD8_BC57AC4C)),
        ((2**64 - 1, 2**64 - 1), 2**64 - 1, (0x41C83B0E_408F276D, 0x6D5451FD_A20BC7C6)),
        (
            (0x85A308D3_243F6A88, 0x03707344_13198A2E),
            0x299F31D0_A4093822,
            (0x94FDCCEB_D16CFE09, 0x24126EA1_5001E420),
        ),
    ],
)
def test_philox_gives_the_published_known_answers(counter, key, expected):
    assert block(U(counter[0]), U(counter[1]), U(key)) == expected


def test_the_stream_is_box_muller_of_philox_to_rounding():
    bits = np.array([block(U(counter), U(3), U(7)) for counter in range(5000)], U)
    uniform = ((bits & U(2**52 - 1)) + 0.5) / 2**52
    angle = (uniform[:, 1] - 0.5 + (bits[:, 1] >> U(62))) * np.pi / 2
    expected = np.sqrt(-2 * np.log(uniform[:, 0])) * np.array([np.cos(angle), np.sin(angle)])
    np.testing.assert_allclose(normals(7, 3, 0, 10000), expected.T.ravel(), rtol=0, atol=1e-14)


def test_the_stream_has_the_bits_of_the_first_release():
    digest = hashlib.sha256(normals(7, 3, 5, 100005).tobytes()).hexdigest()
    assert digest.startswith("3a4e15494d795f3ffdb5068d29b83ed2")


def test_the_stream_is_standard_normal_and_uncorrelated():
    size = 2_000_000
    x = normals(1, 0, 0, size)
    assert stats.kstest(x, "norm").pvalue > 1e-4
    assert abs((x**4).mean() - 3) < 4 * np.sqrt(96 / size)
    for other in (np.roll(x, 1), np.roll(x, 2), normals(2, 0, 0, size), normals(1, 1, 0, size)):
        assert abs(x @ other / size) < 4 / np.sqrt(size)
        assert abs((x**2 - 1) @ (other**2 - 1) / size) < 4 * 2 / np.sqrt(size)


@given(st.integers(0, 2**64 - 1), st.integers(0, 10**12), st.integers(1, 70), st.data())
def test_a_sample_is_the_same_in_any_batch_and_in_parts(seed, first, inputs, data):
    batch = sample_inputs(seed, 2, first, first + 9, inputs)
    row, begin = data.draw(st.integers(0, 8)), data.draw(st.integers(0, inputs - 1))
    index = first + row
    assert np.array_equal(sample_inputs(seed, 2, index, index + 1, inputs)[0], batch[row])
    part = normals(seed, 2, index * inputs + begin, (index + 1) * inputs)
    assert np.array_equal(part, batch[row, begin:])

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from mlmc_hpc.points.normal import place_normals


def assert_quantiles(points):
    points, columns = np.array([points], np.uint64), np.arange(len(points))
    xi = np.empty(points.shape)
    place_normals(points, columns, columns, xi)
    np.testing.assert_allclose(xi, ndtri(((points >> np.uint64(12)) + 0.5) * 2.0**-52), rtol=4e-15)


def test_quantiles_are_scipys_from_end_to_end():
    low = [0, *(int(2 ** (step / 8)) for step in range(64 * 8))]
    assert_quantiles(low + [2**64 - 1 - each for each in low])


@given(st.lists(st.integers(0, 2**64 - 1), min_size=1, max_size=40))
def test_quantiles_are_scipys_anywhere(points):
    assert_quantiles(points)


def test_only_the_named_columns_are_set():
    quartiles = np.array([[1, 2, 3], [3, 2, 1]], np.uint64) << np.uint64(62)
    xi, q = np.full((2, 4), 7.0), ndtri(0.75)
    place_normals(quartiles, np.array([0, 2]), np.array([3, 1]), xi)
    np.testing.assert_allclose(xi, [[7, q, 7, -q], [7, -q, 7, q]])

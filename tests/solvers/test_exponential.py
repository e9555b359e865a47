import math

import numpy as np

from mlmc_hpc.solvers.exponential import exponential


def test_it_is_within_two_units_in_the_last_place_down_to_the_denormals():
    x = np.append(np.linspace(-750, 709.78, 100001), np.linspace(-2, 2, 100001))
    exact = np.array([math.exp(each) for each in x])
    assert (abs(exponential(x) - exact) <= 2 * np.spacing(exact)).all()


def test_what_is_out_of_range_or_not_a_number_stays_so():
    x = np.repeat([[0, np.nan, np.inf, -np.inf, 1420, -1500, 1e300, -1e300]], 9, axis=0)
    expected = np.repeat([[1, np.nan, np.inf, 0, np.inf, 0, np.inf, 0]], 9, axis=0)
    np.testing.assert_array_equal(exponential(x.T, 0.5), expected.T)

import numpy as np
import pytest

import mlmc_hpc as mh
from mlmc_hpc.estimators.diagnosis import ignored_levels
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.moments import Moments


class Own(mh.Level, mh.Model):
    inputs, batch = 1, 4

    def __init__(self, alone, pair):
        self._alone, self._pair = alone, pair

    def build(self, level, comm):
        return self

    def evaluate(self, xi):
        return self._alone(xi)

    def evaluate_pair(self, xi):
        return self._pair(xi)


def good(xi):
    return {"q": xi[:, 0]}


@pytest.mark.parametrize(
    ("alone", "pair", "message"),
    [
        (lambda xi: {"q": 1.0}, None, "first axis must be the batch"),
        (lambda xi: xi, None, "evaluate must return a dict"),
        (good, good, "evaluate_pair must return two dicts"),
        (good, lambda xi: (good(xi),), "evaluate_pair must return two dicts"),
        (good, lambda xi: (good(xi), {"q": xi}), "must have the same names and shapes"),
    ],
)
def test_a_wrong_shape_from_a_users_level_points_at_its_line(alone, pair, message):
    with pytest.raises(mh.RunError, match=message) as caught:
        mh.estimate(Own(alone, pair), samples=[8, 8] if pair else [8])
    assert __file__ in str(caught.value)
    assert f"return self._{'pair' if pair else 'alone'}(xi)" in str(caught.value)


@pytest.mark.parametrize(
    ("fine", "coarse", "warns"),
    [
        ([[1, 1], [1, 2]], [[1, 1], [1, 2]], True),
        ([[1, 1], [2, 2]], [[1, 1], [2, 2]], False),
        ([[1, 3], [1, 2]], [[0, 2], [1, 2]], False),
    ],
    ids=["ignored", "nothing varies", "another output converges"],
)
def test_differences_that_are_all_exactly_zero(fine, coarse, warns):
    moments = Moments.of(np.array([np.subtract(fine, coarse), fine, coarse], float))
    found = list(ignored_levels({1: moments, 2: moments}, Layout({"a": (), "b": ()})))
    assert ["though 'b' varies" in text for text in found] == [True] * warns

"""Mistakes in a model that only its run can show."""

import pytest

import mlmc_hpc as mh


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


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("outputs", "levels", "warns"),
    [
        (lambda level, x: {"a": 2, "b": x}, None, True),
        (lambda level, x: {"a": 2, "b": x}, 3, False),
        (lambda level, x: {"a": 2, "b": 3}, None, False),
        (lambda level, x: {"a": x + 0.5**level, "b": x}, None, False),
    ],
    ids=["ignored", "its last level is the truth", "nothing varies", "another output converges"],
)
def test_a_model_that_ignores_its_level_gets_a_warning(outputs, levels, warns):
    model = mh.FunctionModel(lambda level, xi: outputs(level, xi[0]), 1, levels=levels)
    found = [text for text in mh.estimate(model, samples=[9] * 3).warnings if "ignore" in text]
    assert ["though 'b' varies" in text for text in found] == [True] * warns

"""Rules, blocks and sparse grids, against exact integrals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from mlmc_hpc.methods.collocation.blocks import Draws, Nodes, Probe, Stream, block_of
from mlmc_hpc.methods.collocation.grid import SparseGrid
from mlmc_hpc.methods.collocation.rules import HIGHEST_ORDER, Rule

STREAM = Stream(1, 0)
RULES = st.builds(Rule, st.integers(1, 4), st.booleans())
BLOCKS = st.one_of(
    st.dictionaries(st.integers(0, 5), RULES, max_size=3).map(
        lambda axes: Nodes(tuple(sorted(axes.items())))
    ),
    st.builds(Draws, st.integers(0, 99), st.integers(0, 6), st.integers(-1, 1)),
    st.builds(Probe, st.integers(0, 5)),
)


def on_the_interval(xi):
    return 2 * special.ndtr(xi) - 1


@given(st.integers(1, HIGHEST_ORDER), st.booleans(), st.data())
def test_a_rule_integrates_to_twice_the_degree_that_it_interpolates(order, uniform, data):
    rule, half = Rule(order, uniform), data.draw(st.integers(0, 2 * order))
    variable = on_the_interval if uniform else np.asarray
    nodes, xi = variable(np.append(0, rule.nodes)), np.array([-0.9, 0.3, 1.1])
    weights, *lagrange = rule.basis(xi)
    moment = 1 / (2 * half + 1) if uniform else np.prod(np.arange(1.0, 2 * half, 2))
    assert weights @ nodes ** (2 * half) == pytest.approx(moment, rel=1e-9)
    degree = min(half, 8)
    np.testing.assert_allclose(lagrange @ nodes**degree, variable(xi) ** degree, atol=1e-9)


@given(BLOCKS, st.data())
def test_a_block_follows_from_its_numbers_however_it_is_cut(block, data):
    cut = data.draw(st.integers(0, block.size - 1))
    whole = block.points(range(block.size), 6, STREAM)
    part = block_of(block.numbers).points(range(cut, block.size), 6, STREAM)
    np.testing.assert_array_equal(part, whole[cut:])


def test_a_refined_grid_reproduces_a_polynomial_and_its_mean():
    def polynomial(xi):
        x, u, y = xi[:, 0], on_the_interval(xi[:, 1]), xi[:, 2]
        return (2 + x**4 * u**2 + x * y - 5 * u**3 * y**2 + (x * u * y) ** 2)[:, None]

    checks = np.random.default_rng(0).standard_normal((20, 3))
    grid = SparseGrid(lambda e: polynomial(e.points(range(e.size), 3, STREAM)), np.ones(1), 20)
    for uniform, coordinates in zip([False, True, False], checks.T, strict=True):
        grid.open(uniform, coordinates)
    for _ in range(3):
        grid.absorb()
        for index in list(grid.frontier):
            grid.refine(index)
    grid.absorb()
    assert grid.mean == pytest.approx(2 + 1 + 1 / 3, abs=1e-12)
    np.testing.assert_allclose(grid.interpolant, polynomial(checks), atol=1e-10)
    assert max(grid.frontier.values()) < 1e-12


@pytest.mark.parametrize(
    ("output", "is_uniform"),
    [
        (lambda xi: 1e-3 * special.ndtr(xi) + 1, True),
        (lambda xi: np.exp(3 * special.ndtr(xi)), True),
        (lambda xi: on_the_interval(xi) ** 2, True),
        (lambda xi: xi, False),
        (lambda xi: np.exp(-np.exp(xi)), False),
        (lambda xi: stats.gamma(2).ppf(special.ndtr(xi)), False),
    ],
)
def test_a_probe_tells_uniform_inputs_from_others(output, is_uniform):
    values = output(Probe(0).points(range(5), 1, STREAM))
    assert Probe.levels_off(values, otherwise=not is_uniform) == is_uniform

"""Gauss rules for one input. That of order k has 2k + 1 nodes, so all share the centre."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import erf, erfinv, roots_hermitenorm, roots_legendre

HIGHEST_ORDER = 20


class Rule(NamedTuple):
    """Gauss–Hermite in ξ, or if `uniform` Gauss–Legendre in u = 2 Φ(ξ) − 1."""

    order: int
    uniform: bool

    @property
    def nodes(self) -> np.ndarray:
        """As values of ξ, without the centre."""
        nodes = _gauss(self)[0][1:]
        return np.sqrt(2) * erfinv(nodes) if self.uniform else nodes

    def basis(self, xi: np.ndarray) -> np.ndarray:
        """The Lagrange polynomials [1 + len(xi), node]: their means, then their values at xi.

        The first node is the centre.
        """
        nodes, weights = _gauss(self)
        x = erf(xi / np.sqrt(2)) if self.uniform else xi
        same = np.eye(len(nodes), dtype=bool)
        factors = (x[:, None, None] - nodes) / np.where(same, 1, nodes[:, None] - nodes)
        return np.vstack([weights, np.where(same, 1, factors).prod(axis=2)])

    def difference(self, xi: np.ndarray) -> np.ndarray:
        """This `basis` less that of the order below, on the centre, their nodes, and ours."""
        ours, theirs = self.basis(xi), self._replace(order=self.order - 1).basis(xi)
        return np.hstack([ours[:, :1] - theirs[:, :1], -theirs[:, 1:], ours[:, 1:]])


@functools.cache
def _gauss(rule: Rule) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = (roots_legendre if rule.uniform else roots_hermitenorm)(2 * rule.order + 1)
    nodes[rule.order] = 0
    return np.roll(nodes, -rule.order), np.roll(weights / weights.sum(), -rule.order)

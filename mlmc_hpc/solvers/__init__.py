"""Linear solvers: batched ones for small and middle-sized problems, and PETSc for the rest."""

from collections.abc import Callable

import numpy as np

UNKNOWNS_PER_RANK = 250_000  # from here on, AMG scales well over the ranks of a group

Inverse = Callable[[np.ndarray], np.ndarray]
"""What a solver's `inverse(coefficients)` gives: it solves for sources (batch, k, unknowns).

It keeps what it can of its set-up between calls, and holds until the solver's next use.
"""


class ConvergenceError(ArithmeticError):
    """An iterative solver missed its tolerance."""

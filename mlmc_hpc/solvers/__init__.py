"""Linear solvers: batched ones for small and middle-sized problems, and PETSc for the rest."""


class ConvergenceError(ArithmeticError):
    """An iterative solver missed its tolerance."""

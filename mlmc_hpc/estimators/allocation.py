"""The cheapest sample counts for a variance budget."""

import numpy as np

QUICKNESS_PRICE = 1.02


def optimal_counts(
    variances: np.ndarray, costs: np.ndarray, budget: np.ndarray, done: np.ndarray
) -> np.ndarray:
    """Minimise Σ N C subject to Σ V / N ≤ budget and N ≥ done; V is [level, component].

    Free of the bounds, N ∝ √(V / C). A level that already has more keeps its count, and what it
    saves of the budget goes to the others. Each level gets the most that any component needs.
    """
    shape, done = np.sqrt(variances / costs[:, None]), done[:, None]
    open_levels = np.ones(variances.shape, bool)
    for _ in costs:
        left = budget - (variances / done).sum(axis=0, where=~open_levels)
        effort = (shape * costs[:, None]).sum(axis=0, where=open_levels)
        counts = shape * effort / np.where(effort > 0, left, 1)
        open_levels &= counts > done
    return np.where(open_levels, counts, done).max(axis=1)


def quick_counts(
    variances: np.ndarray, costs: np.ndarray, budget: np.ndarray, done: np.ndarray
) -> np.ndarray:
    """The optimal counts, or ones within 2% of their cost that add only to the coarser levels.

    A few more fine samples keep a whole machine waiting, and the optimum is flat.
    """
    best = optimal_counts(variances, costs, budget, done)
    for levels in range(1, len(costs)):
        left = budget - (variances[levels:] / done[levels:, None]).sum(axis=0)
        if np.all(left > 0):
            coarse = optimal_counts(variances[:levels], costs[:levels], left, done[:levels])
            counts = np.append(coarse, done[levels:])
            if counts @ costs <= QUICKNESS_PRICE * best @ costs:
                return counts
    return best

"""A few samples before a run, to place the histograms of its distributions."""

from dataclasses import replace

from mlmc_hpc.errors import InputError
from mlmc_hpc.estimators.base import Estimator, Hierarchy
from mlmc_hpc.estimators.fixed import Fixed
from mlmc_hpc.estimators.ledger import Ledger
from mlmc_hpc.estimators.single_level import SingleLevel
from mlmc_hpc.parallel.sampler import Recipe
from mlmc_hpc.points.inputs import Points
from mlmc_hpc.statistics.histogram import Frame
from mlmc_hpc.statistics.requests import FROM_HISTOGRAM, REPLICATES, Statistic
from mlmc_hpc.statistics.tally import FINE

LEAST_LEVEL = 2  # coarser ones may be far off


def scouting_estimator(hierarchy: Hierarchy) -> Estimator:
    """One sample per replicate, so that the sums are the samples."""
    level = min(max(LEAST_LEVEL, hierarchy.resolved_level), hierarchy.max_level)
    return Fixed(SingleLevel(hierarchy), [0] * level + [REPLICATES])


def scouting_recipe(recipe: Recipe) -> Recipe:
    statistics = {
        name: Statistic("central_moment", each.of)
        for name, each in recipe.requests.statistics.items()
        if each.kind in FROM_HISTOGRAM
    }
    requests = replace(recipe.requests, statistics=statistics, shifts=0, weighs=False)
    # To a chain, a failure is only a rejection.
    allowed = REPLICATES if recipe.scheme else recipe.max_failures
    return Recipe(Points(recipe.points.seed), requests, allowed)


def framed(recipe: Recipe, scouted: Ledger) -> Recipe:
    assert scouted.layout
    if complaint := recipe.requests.complaint(scouted.layout):
        raise InputError(complaint)
    (tally,) = scouted.tallies.values()
    frames = dict(recipe.requests.frames)
    for name in recipe.requests.unframed:
        offset, values = tally.sums[f"powers {name}", FINE].pseudo_values(1)
        frames[name] = Frame.fitting(offset + values[:, 0])
    return replace(recipe, requests=replace(recipe.requests, frames=frames))

"""A run's result: the estimate, its levels and stages, and the examples."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_hpc.estimators.accuracy import BIAS_SAFETY, error_bound, student_inflation
from mlmc_hpc.estimators.goal import DEFAULT_CONFIDENCE
from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.subset import diagnostics
from mlmc_hpc.methods.subset.allocation import Assessment
from mlmc_hpc.methods.subset.estimate import Product, TermTrees
from mlmc_hpc.methods.subset.event import Event
from mlmc_hpc.methods.subset.plan import Plan
from mlmc_hpc.methods.subset.state import RunState
from mlmc_hpc.results.result import Estimate, LevelResult, Result
from mlmc_hpc.results.samples import KeptLevel

Row = dict[str, Any]


def assessment(
    terms: Mapping[int, TermTrees],
    plan: Plan,
    problem: Problem,
    event: Event,
    work: Sequence[float],
) -> Assessment:
    product = Product.of(terms, plan, work)
    return Assessment.of(product, product.bias(plan, problem.model), problem.keys, event.name)


def result_of(
    run: RunState, problem: Problem, event: Event, work: Sequence[float], finished: bool
) -> Result:
    terms, solves, found, stages = run.used, run.solves(), None, list[Row]()
    details: Row = {"work": sum(work[n] * solves.done[n] for n in range(len(work)))}
    if run.plan and terms:
        found = assessment(terms, run.plan, problem, event, work)
        # Until the finer terms have reached the event, the coarser ones give the estimate.
        while not (finished or found.product.is_known or len(terms) == 1):
            del terms[max(terms)]
            found = assessment(terms, run.plan, problem, event, work)
        stages = list(_stages(run.used, run.plan, event))
        details |= {"base": run.plan.base, "stages": stages, "levels": list(_factors(run, found))}
    known = found if found and found.product.is_known else None
    if known and known.product.variance:
        odds = 1 / known.product.probability - 1
        details["plain_work"] = odds / known.product.variance * work[max(terms)]
    has_tolerance = problem.keys.tolerance or problem.keys.relative_tolerance
    return Result(
        converged=bool(known and (known.is_met if has_tolerance else known.is_trusted)),
        failed_share=solves.failed.total() / (solves.done.total() or 1),
        quantities={event.name: _estimate(known, event)} if known else {},
        levels=list(_levels(run, problem, event.name, work, known)),
        probes=list(_pilot_levels(run, problem, work)),
        warnings=list(diagnostics.warnings(run, problem, event, found, stages)) if finished else [],
        details=details,
        kept=examples_of(run, tuple(problem.model.meshes)),
    )


def examples_of(run: RunState, fields: tuple[str, ...]) -> dict[int, KeptLevel]:
    return {
        level: each.sums.examples.kept(level, run.layout, fields)
        for level, each in run.used.items()
        if each.sums.examples and run.layout
    }


def _estimate(found: Assessment, event: Event) -> Estimate:
    product, confidence = found.product, found.confidence or DEFAULT_CONFIDENCE
    mean = product.probability
    std_error, bias = mean * math.sqrt(product.variance), mean * math.expm1(found.bias.likely)
    widening = np.sqrt(student_inflation(np.array(product.factors[0].effective), confidence))
    bound = float(error_bound(np.array(BIAS_SAFETY * bias), widening * std_error, confidence))
    rmse, threshold = math.hypot(std_error, bias), event.sign * event.target
    return Estimate(mean, std_error, bias, rmse, bound, found.bias.alpha, at=threshold)


def _stages(terms: Mapping[int, TermTrees], plan: Plan, event: Event) -> Iterator[Row]:
    """The probabilities are those on the base level."""
    states, accepted = (
        np.sum([getattr(each.sums, name) for each in terms.values()], axis=0)
        for name in ("states", "accepted")
    )
    for depth, stage in enumerate(plan.stages, 1):
        proposed = int(states[depth]) // stage.length * (stage.length - 1)
        yield {
            "threshold": event.sign * stage.threshold,
            "probability": float(states[depth] * plan.weights[depth] / max(states[0], 1)),
            "chain_length": stage.length,
            "step_size": stage.step,
            "acceptance": int(accepted[depth]) / proposed if proposed else math.nan,
        }


def _factors(run: RunState, found: Assessment) -> Iterator[Row]:
    solves, probability = run.solves().done, 1.0
    for (level, trees), factor in zip(run.used.items(), found.product.factors, strict=False):
        probability *= factor.value
        yield {
            "level": level,
            "solves": solves[level],
            "probability": probability,
            "factor": factor.value,
            "factor_error": factor.value * math.sqrt(factor.variance),
            "effective_trees": factor.effective,
            "examples": len(trees.sums.examples.trees) if trees.sums.examples else 0,
        }


def _levels(
    run: RunState, problem: Problem, name: str, work: Sequence[float], found: Assessment | None
) -> Iterator[LevelResult]:
    """A sample is a tree. Y is the probability on the base, and its change on a finer level."""
    factors, below = iter(found.product.factors if found else ()), 0.0
    for level, trees in run.used.items():
        count, figures = len(trees.done), dict[str, float]()
        if factor := next(factors, None):
            here = (below or 1) * factor.value
            error = here * math.sqrt(factor.variance)
            figures = {"mean": here - below, "std_error": error, "fine_mean": here}
            figures["variance"], below = factor.trees * error**2, here
        yield LevelResult(
            level,
            run.term(level).is_pair,
            count,
            trees.solves.failed.total(),
            trees.target,
            problem.resources.ranks_per_sample[level],
            "",
            trees.seconds / count if count else math.nan,
            trees.work(work) / count if count else math.nan,
            trees.facts,
            **{key: {name: value} for key, value in figures.items()},
        )


def _pilot_levels(run: RunState, problem: Problem, work: Sequence[float]) -> Iterator[LevelResult]:
    """A sample is a solve."""
    for level, count in sorted(run.pilot_solves.done.items()):
        if level <= run.levels.most:
            failed, ranks = (
                run.pilot_solves.failed[level],
                problem.resources.ranks_per_sample[level],
            )
            seconds = run.pilot_seconds[level] / count
            yield LevelResult(
                level, False, count - failed, failed, count, ranks, "", seconds, work[level], {}
            )

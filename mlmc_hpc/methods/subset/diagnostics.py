"""The warnings of a finished run."""

import math
from collections.abc import Iterator, Mapping, Sequence

from mlmc_hpc.methods.base import Problem
from mlmc_hpc.methods.subset.allocation import Assessment
from mlmc_hpc.methods.subset.event import Event
from mlmc_hpc.methods.subset.state import RunState

COMMON = 0.02  # a probability above which plain sampling takes fewer solves
LOW_ACCEPTANCE = 0.1
FEW_BEYOND = 0.002  # of the last stage's states


def warnings(
    run: RunState,
    problem: Problem,
    event: Event,
    found: Assessment | None,
    stages: Sequence[Mapping[str, float]],
) -> Iterator[str]:
    if run.refusal:
        yield run.refusal
    if failed := (solves := run.solves()).failed.total():
        yield (
            f"{failed:,} of {solves.done.total():,} solves failed, and count as outside the event. "
            f"If they belong to it, its probability is too low. One cause: {solves.cause}"
        )
    if not found:
        return
    yield from _suitability(event, found, stages)
    yield from _accuracy(run, problem, found)
    for name, facts in run.used[max(run.used)].facts.items():
        if "warning" in facts:
            yield f"{name}: {facts['warning']}"


def _suitability(
    event: Event, found: Assessment, stages: Sequence[Mapping[str, float]]
) -> Iterator[str]:
    if found.product.is_known and (probability := found.product.probability) > COMMON:
        yield (
            f'{event.beyond(event.target)} is not rare: method = "mlmc" is as cheap, and gives '
            "means and other statistics too."
            + (" If the rare side is the other one, change `below`." if probability > 0.9 else "")
        )
    last = stages[-1]["probability"] if stages else 1
    if found.product.factors[0].value < FEW_BEYOND * last:
        yield (
            f"Hardly any state of the last stage has {event.beyond(event.target)}, so the chains "
            "save little. The output may jump, or level off short of the threshold. Give one that "
            'nears it gradually, or use method = "mlmc".'
        )
    if slow := [each for each in stages if each["acceptance"] < LOW_ACCEPTANCE]:
        yield (
            f"Where {event.beyond(event.sign * slow[0]['threshold'])}, the chains accept only "
            f"{slow[0]['acceptance']:.1%} of their moves. The error allows for that, but not for a "
            "part of the event that no tree has found. Compare runs with other seeds."
        )


def _accuracy(run: RunState, problem: Problem, found: Assessment) -> Iterator[str]:
    keys, finest = problem.keys, max(run.used)
    if not found.is_trusted:
        rows = zip(run.used, found.product.factors, found.scarcities, strict=True)
        level, factor, _ = max(rows, key=lambda row: row[2])
        advice = "Take more samples." if keys.samples or keys.has_budget else _OUT_OF_REACH
        yield (
            f"On level {level}, the event rests on {factor.effective:.0f} effective trees of "
            f"{factor.trees:,}, which is too few to trust an estimate or its error. {advice}"
        )
    elif math.isnan(found.bias.likely):
        needed = max(problem.model.resolved_level, min(run.used) + 1)
        yield (
            f"The bias of level {finest} is not known, so there is only a standard error. It "
            f"takes level {needed} or finer: {_finer(problem)}."
        )
    elif not found.is_met and found.tolerance < math.inf:
        if finest == run.levels.most and found.is_too_large(found.bias.likely):
            yield (
                f"The bias of level {finest} is about {math.expm1(found.bias.likely):.1%} of the "
                f"probability, which is too much for the tolerance: {_finer(problem)}."
            )
        else:
            yield "The budget ran out before the tolerance was met. Raise it, and run again."


_OUT_OF_REACH = (
    "It may be impossible there. If coarser levels mislead the chains, set min_level; or check "
    'with method = "mlmc" at a lower threshold.'
)


def _finer(problem: Problem) -> str:
    if problem.keys.samples:
        return "add levels to samples"
    return "give each rank more memory" if problem.resources.short_of_memory else "raise max_level"

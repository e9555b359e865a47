"""A result's estimates, verdict and warnings, as text and as HTML."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mlmc_hpc.inference.likelihood import LOG_EVIDENCE
from mlmc_hpc.results.component import Component
from mlmc_hpc.results.rates import LEGEND, rate_text
from mlmc_hpc.results.text import (
    Table,
    duration,
    html_table,
    number,
    printable,
    rough_duration,
    table,
    tag,
    with_error,
)

if TYPE_CHECKING:
    from mlmc_hpc.results.result import Estimate, Result

MOST_COMPONENTS = 20  # shown of one quantity; a statistic with more points is a curve
_ERRORS = ("rmse", "std_error", "bias", "error_bound")
_RATES = ("alpha", "beta")


def as_text(result: Result) -> str:
    parts = [table(*estimate_table(result))] if result.quantities else []
    parts += [table(*each) for each in share_tables(result)]
    return "\n".join(
        [
            *parts,
            *table_notes(result),
            verdict(result),
            *resuming_lines(result),
            *warning_lines(result),
        ]
    )


def as_html(result: Result) -> str:
    parts = [html_table(*estimate_table(result))] if result.quantities else []
    parts += [html_table(*each) for each in share_tables(result)]
    lines = [*table_notes(result), verdict(result), *resuming_lines(result), *warning_lines(result)]
    # The classes keep a notebook from reading dollar signs as mathematics.
    body = "".join([*parts, *(tag("p", line) for line in lines)])
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def resuming_lines(result: Result) -> list[str]:
    lines = ["Reloaded from the run file, with no new samples."] if result.reloaded else []
    if result.repeats and not any(result.repeats in text for text in result.warnings):
        lines.append(result.repeats)
    return lines


def warning_lines(result: Result) -> list[str]:
    return [f"warning: {printable(text)}" for text in result.warnings]


def estimate_table(result: Result, rest: str = "not shown") -> Table:
    bound = f"{100 * result.confidence:g}% bound"
    law = "posterior" if "observations" in result._context.study else "prior"
    header = [
        *(f"under the {law}\nquantity", "mean", "std dev"),
        *("error of the estimate\nrmse", "std error", "bias", bound),
        *("rates\nalpha", "beta"),
    ]
    return header, list(_estimates(result, rest))


def table_notes(result: Result) -> list[str]:
    """What the table of estimates cannot say in its cells."""
    is_noisy = any("?" in "".join(row[-len(_RATES) :]) for row in _estimates(result, ""))
    notes = [LEGEND] if is_noisy else []
    norms = [
        f"{with_error(each.of(each.estimate.mean), each.error)} for {each.title}"
        for name, e in result.items()
        if e.is_norm
        for each in (Component(name, e, flat) for flat in range(np.size(e.mean)))
    ]
    if norms:
        notes.append(f"The errors of a whole field are norms. Its own norm is {', '.join(norms)}.")
    if any(map(_is_curve, result.values())):
        notes.append("The errors of a curve are the largest at any point. The report draws it.")
    return notes


def with_tolerance(result: Result) -> list[str]:
    """The quantities that a tolerance applies to, or would if the run had one."""
    observed = result._context.study.get("observations", {}).get("quantity")
    exempt = (observed, LOG_EVIDENCE) if observed else ()
    usual = [name for name in result if name not in exempt] or [observed]
    goals = [each for each in (result.tolerance, result.relative_tolerance) if each] or [1.0]
    named = {name for each in goals for name in (each if isinstance(each, dict) else usual)}
    return [name for name in result if name in named] or list(result)


def time_left(result: Result) -> str:
    """Such as "about 3 min", or nothing if it is not known."""
    if not math.isfinite(result.remaining_seconds):
        return ""
    hedge = "at least" if result.remaining_at_least else "about"
    return f"{hedge} {rough_duration(result.remaining_seconds)}"


def _estimates(result: Result, rest: str) -> Iterator[list[str]]:
    for name, estimate in result.items():
        size = np.size(estimate.mean)
        if _is_curve(estimate):
            errors = (np.fmax.reduce(getattr(estimate, key), axis=None) for key in _ERRORS)
            yield [printable(name), "(curve)", "-", *(number(e, 2) for e in errors), "-", "-"]
            continue
        for flat in range(min(size, MOST_COMPONENTS)):
            yield _row(Component(name, estimate, flat))
        if size > MOST_COMPONENTS:
            yield [
                f"({size - MOST_COMPONENTS:,} more {rest})",
                *[""] * len(_ERRORS + _RATES),
                "",
                "",
            ]


def _is_curve(estimate: Estimate) -> bool:
    return np.size(estimate.at) > MOST_COMPONENTS and not estimate.is_by_input


def _row(component: Component) -> list[str]:
    estimate, error = component.estimate, component.error
    spread = component.of(estimate.std_dev)
    return [
        component.title,
        "(field)" if estimate.is_norm else with_error(component.of(estimate.mean), error),
        with_error(spread, np.fmax(error, spread / 10)),  # three digits at most
        *(number(component.of(getattr(estimate, key)), 2) for key in _ERRORS),
        *(rate_text(*component.rate(key)) for key in _RATES),
    ]


def share_tables(result: Result) -> Iterator[Table]:
    """One for the quantities that have the same fates."""
    tables: dict[tuple[str, ...], list[list[str]]] = {}
    for name, shares in result.shares.items():
        rows, size = tables.setdefault(tuple(shares), []), np.size(result[name].mean)
        for flat in range(min(size, MOST_COMPONENTS)):
            cells = [Component(name, each, flat) for each in shares.values()]
            texts = [
                f"{with_error(c.of(c.estimate.mean), c.error)} ± {number(c.error, 2)}"
                for c in cells
            ]
            rows.append([cells[0].title, *texts])
        if size > MOST_COMPONENTS:
            rows.append([f"({size - MOST_COMPONENTS:,} more)", *[""] * len(shares)])
    for fates, rows in tables.items():
        yield ["shares of", *map(printable, fates)], rows


def verdict(result: Result) -> str:
    time = f"{duration(result.wall_seconds)} ({duration(result.core_seconds)} of core time)"
    gamma = f"; gamma = {result.gamma:.2g}" if math.isfinite(result.gamma) else ""
    left = f", with {time_left(result)} to go" if time_left(result) else ""
    match result.state:
        case "running":
            return f"Running, for {time} at its last checkpoint{left}."
        case "stopped" | "failed" | "killed":
            advice = " Run it again to resume." if result._context.has_file else ""
            return f"{result.state.capitalize()} after {time}{left}.{advice}"
    goals = [
        f"{kind}s" if isinstance(value, dict) else f"{kind} of {value:g}"
        for kind, value in (
            ("tolerance", result.tolerance),
            ("relative tolerance", result.relative_tolerance),
        )
        if value
    ]
    if not goals:
        return f"Finished its samples in {time}{gamma}."
    verdict = "Converged" if result.converged else "Did not converge"
    return f"{verdict} to the {' or '.join(goals)} in {time}{gamma}."

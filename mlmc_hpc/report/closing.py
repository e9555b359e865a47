"""The table that closes a run, and that `status` shows."""

import math
from collections.abc import Iterator

import numpy as np

from mlmc_hpc.report.text import duration, number, printable, table, with_error
from mlmc_hpc.runs.result import Result

MOST_COMPONENTS = 20  # shown of one quantity


def closing_report(result: Result) -> str:
    parts = [_levels(result)] if result.levels else []
    if result.quantities:
        header = ["quantity", "mean", "rmse", "std error", "bias", "alpha", "beta"]
        parts.append(table(header, list(_estimates(result))))
    lines = [*_fields(result), _verdict(result)]
    lines += [f"warning: {printable(text)}" for text in result.warnings]
    return "\n\n".join([*parts, "\n".join(lines)])


def _levels(result: Result) -> str:
    """Means and variances are those of the first component."""
    first = next(iter(result), "")
    rows = []
    for level in result.levels:
        moments = (np.ravel(each.get(first, math.nan))[0] for each in (level.mean, level.variance))
        rows.append(
            {
                "level": str(level.level),
                "samples": f"{level.samples:,}",
                "target": f"{level.target:,}",
                "failed": f"{level.failed:,}",
                "ranks": str(level.ranks),
                "per sample": duration(level.seconds_per_sample),
                **dict(zip(("mean of Y", "variance of Y"), map(number, moments), strict=True)),
                "solver": level.solver,
            }
        )
    hidden = {
        "target": result.state == "finished",
        "failed": not result.failed_share,
        "solver": not result.levels[0].solver,
    }
    header = [name for name in rows[0] if not hidden.get(name)]
    return table(header, [[row[name] for name in header] for row in rows])


def _fields(result: Result) -> Iterator[str]:
    """As on the finest level that has reported."""
    fields = next((level.fields for level in reversed(result.levels) if level.fields), {})
    for name, facts in fields.items():
        shown = [
            f"{key.replace('_', ' ')} {value:{'.4g' if isinstance(value, float) else ''}}"
            for key, value in facts.items()
            if key != "warning"
        ]
        if shown:
            yield printable(f"{name}: {', '.join(shown)}")


def _estimates(result: Result) -> Iterator[list[str]]:
    for name, estimate in result.items():
        shape = np.shape(estimate.mean)
        for count, index in enumerate(np.ndindex(shape)):
            if count == MOST_COMPONENTS:
                yield [f"({math.prod(shape) - count:,} more in --json)", *[""] * 6]
                break
            mean, error, bias, rmse, alpha, beta = (
                float(np.asarray(value)[index]) for value in vars(estimate).values()
            )
            yield [
                printable(name) + (str(list(index)) if index else ""),
                with_error(mean, error if math.isnan(rmse) else rmse),
                *(number(value, 2) for value in (rmse, error, bias, alpha, beta)),
            ]


def _verdict(result: Result) -> str:
    time = f"{duration(result.wall_seconds)} ({duration(result.core_seconds)} of core time)"
    gamma = f"; gamma = {result.gamma:.2g}" if math.isfinite(result.gamma) else ""
    match result.state:
        case "running":
            return f"Running, for {time} at its last checkpoint."
        case "stopped" | "failed" | "killed":
            return f"{result.state.capitalize()} after {time}. Run it again to resume."
    if result.tolerance is None:
        return f"Finished its samples in {time}{gamma}."
    verdict = "Converged" if result.converged else "Did not converge"
    return f"{verdict} to the tolerance of {result.tolerance:g} in {time}{gamma}."

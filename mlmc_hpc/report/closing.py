"""The table that closes a run, and that `status` shows."""

import math
from collections.abc import Iterator

import numpy as np

from mlmc_hpc.model import COUPLING
from mlmc_hpc.report.chains import chain_table, laplace_lines
from mlmc_hpc.report.text import duration, number, printable, table, with_error
from mlmc_hpc.runs.result import Estimate, Result

MOST_COMPONENTS = 20  # shown of one quantity
_COLUMNS = ("mean", "rmse", "std_error", "bias", "error_bound", "alpha", "beta")


def closing_report(result: Result) -> str:
    parts = [_levels(result)] if result.levels or result.probes else []
    if result.chains:
        parts.append(chain_table(result))
    if result.quantities:
        bound = f"{100 * result.confidence:g}% bound"
        header = ["quantity", "mean", "rmse", "std error", "bias", bound, "alpha", "beta"]
        parts.append(table(header, list(_estimates(result))))
    files = [f"For ParaView: {printable(path)}" for path in result.files]
    lines = [
        *_fields(result),
        *laplace_lines(result),
        _verdict(result),
        *files,
        *warning_lines(result),
    ]
    return "\n\n".join([*parts, "\n".join(lines)])


def warning_lines(result: Result) -> list[str]:
    return [f"warning: {printable(text)}" for text in result.warnings]


def _levels(result: Result) -> str:
    """Means and variances are those of the first component."""
    first = next(iter(result), "")
    rows: list[dict[str, str]] = []
    for level in (levels := [*result.levels, *result.probes]):
        name = str(level.level)
        if len(rows) >= len(result.levels):
            name = f"({name}, probe {'in pairs' if level.paired else 'alone'})"
        moments = (np.ravel(each.get(first, math.nan))[0] for each in (level.mean, level.variance))
        rows.append(
            {
                "level": name,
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
        "solver": not levels[0].solver,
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
            if key not in ("warning", COUPLING)
        ]
        if shown:
            yield printable(f"{name}: {', '.join(shown)}")


def _estimates(result: Result) -> Iterator[list[str]]:
    for name, estimate in result.items():
        shape = np.shape(estimate.mean)
        size = math.prod(shape)
        # A function is shown over its whole range.
        stride = 1 if estimate.at is None else -(-size // MOST_COMPONENTS)
        shown = range(0, size, stride)[:MOST_COMPONENTS]
        for flat in shown:
            mean, *figures = (float(np.ravel(getattr(estimate, key))[flat]) for key in _COLUMNS)
            rmse, error = figures[:2]
            yield [
                component_name(name, estimate, flat),
                with_error(mean, error if math.isnan(rmse) else rmse),
                *(number(value, 2) for value in figures),
            ]
        if len(shown) < size:
            yield [f"({size - len(shown):,} more in --json)", *[""] * len(_COLUMNS)]


def component_name(name: str, estimate: Estimate, flat: int) -> str:
    index = [int(i) for i in np.unravel_index(flat, np.shape(estimate.mean))]
    place = ""
    if estimate.at is not None:
        points = np.ravel(estimate.at)
        place = f"({points[index.pop() if np.ndim(estimate.at) else 0]:.{_digits(points)}g})"
    return printable(name) + (str(index) if index else "") + place


def _digits(points: np.ndarray) -> int:
    """Enough to tell the points apart."""
    if len(points := np.unique(points)) < 2:
        return 12
    return max(math.ceil(math.log10(abs(points).max()) - math.log10(np.diff(points).min())) + 2, 5)


def _verdict(result: Result) -> str:
    time = f"{duration(result.wall_seconds)} ({duration(result.core_seconds)} of core time)"
    gamma = f"; gamma = {result.gamma:.2g}" if math.isfinite(result.gamma) else ""
    match result.state:
        case "running":
            return f"Running, for {time} at its last checkpoint."
        case "stopped" | "failed" | "killed":
            return f"{result.state.capitalize()} after {time}. Run it again to resume."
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

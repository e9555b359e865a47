"""A result's tables in full, with a row for each component of each quantity."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.results.presentation import Row, presentation_of

if TYPE_CHECKING:
    from mlmc_hpc.results.result import Estimate, Result


def full_tables(result: Result) -> dict[str, list[Row]]:
    """By name, with those of the method. Some may have no rows."""
    levels = [(each, False) for each in result.levels] + [(each, True) for each in result.probes]
    return {
        "estimates": [row for name in result for row in _estimate_rows(name, result[name])],
        "shares": [
            {"quantity": name, "fate": fate} | row
            for name, shares in result.shares.items()
            for fate, share in shares.items()
            for row in _estimate_rows(name, share)
        ],
        "levels": [row for each, probe in levels for row in rows_of(each, result, probe=probe)],
        **presentation_of(result).sheets(),
    }


def data_frame(result: Result, name: str) -> Any:
    if name not in (tables := full_tables(result)):
        raise InputError(f"table: is {name!r}, but should be one of {list(tables)}")
    try:
        import pandas
    except ModuleNotFoundError:
        raise InputError("pandas is not installed: pip install pandas") from None
    frame = pandas.DataFrame(tables[name])
    if "std_dev" in frame:  # the CSV file has it last, so that its older columns keep their places
        frame.insert(list(frame).index("mean") + 1, "std_dev", frame.pop("std_dev"))
    has_names = any(each.is_by_input for each in result.values())
    return frame.astype({"at": float}) if "at" in frame and not has_names else frame


def _estimate_rows(name: str, estimate: Estimate) -> Iterator[Row]:
    figures = {key: each for key, each in vars(estimate).items() if key not in ("at", "is_norm")}
    columns = _columns(figures, estimate.is_norm)
    for flat, place in enumerate(_places(name, estimate.mean, estimate.at)):
        yield place | {key: column[flat] for key, column in columns.items()}


def rows_of(part: Any, result: Result, **more: bool) -> Iterator[Row]:
    """Of a dataclass whose dicts are by quantity: a row for each component, or else just one."""
    values = {each.name: getattr(part, each.name) for each in fields(part) if each.name != "fields"}
    tables = {key: each for key, each in values.items() if isinstance(each, dict)}
    common = {key: each for key, each in values.items() if key not in tables} | more
    first = next(iter(tables.values()))
    if not first:
        yield common
    for name, value in first.items():
        figures = {key: each[name] for key, each in tables.items() if name in each}
        columns = _columns(figures, name in result and result[name].is_norm)
        at = result[name].at if name in result else None
        for flat, place in enumerate(_places(name, value, at)):
            yield common | place | {key: column[flat] for key, column in columns.items()}


def _columns(figures: Row, is_norm: bool) -> dict[str, np.ndarray]:
    """A whole field leaves the means empty, and has its norms in columns of their own."""
    columns = {key: np.ravel(value) for key, value in figures.items()}
    for key in ("mean", "fine_mean") if is_norm else ():
        if key in columns:
            columns[f"norm_of_{key}"], columns[key] = columns[key], math.nan * columns[key]
    return columns


def _places(name: str, value: Any, at: Any) -> Iterator[Row]:
    """A statistic's points are its last axis."""
    for index in np.ndindex(np.shape(value)):
        component, point = (index[:-1], at[index[-1]]) if np.ndim(at) else (index, at)
        yield {"quantity": name, "component": str(list(component) or ""), "at": point}

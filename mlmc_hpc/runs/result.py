"""What a run found, in Python and as JSON."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from mlmc_hpc.model import Facts

# A float for a scalar quantity, otherwise an array of the quantity's shape.
Value = Any
State = Literal["running", "finished", "stopped", "failed", "killed"]


@dataclass(frozen=True)
class Estimate:
    """E[Q] and its errors: rmse² = std_error² + bias². What cannot be estimated is NaN."""

    mean: Value
    std_error: Value
    bias: Value
    rmse: Value
    alpha: Value
    beta: Value


@dataclass(frozen=True)
class LevelResult:
    """`mean`, `variance` and `kurtosis` are those of Q(level) − Q(level − 1), by quantity."""

    level: int
    samples: int
    failed: int
    target: int
    ranks: int
    solver: str
    seconds_per_sample: float
    cost: float  # of one sample, as sample counts are planned with: declared work or core seconds
    mean: dict[str, Value]
    variance: dict[str, Value]
    kurtosis: dict[str, Value]
    fields: Facts


@dataclass(frozen=True, eq=False)
class Result(Mapping[str, Estimate]):
    """Maps the name of each quantity to its estimate."""

    converged: bool
    state: State
    tolerance: float | None
    wall_seconds: float
    core_seconds: float
    gamma: float
    failed_share: float
    quantities: dict[str, Estimate]
    levels: list[LevelResult]
    warnings: list[str]

    def __getitem__(self, name: str) -> Estimate:
        return self.quantities[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.quantities)

    def __len__(self) -> int:
        return len(self.quantities)


def to_json(value: Any) -> Any:
    """Plain lists, dicts and numbers, with None for what is not finite: JSON has no NaN."""
    if isinstance(value, Result | LevelResult | Estimate):
        return {field.name: to_json(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    if isinstance(value, list):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_json(document: dict[str, Any]) -> Result:
    def values(by_name: dict[str, Any]) -> dict[str, Value]:
        return {name: as_value(item) for name, item in by_name.items()}

    def level(entry: dict[str, Any]) -> LevelResult:
        parsed: dict[str, Any] = {
            key: values(entry[key]) for key in ("mean", "variance", "kurtosis")
        }
        parsed |= {key: as_value(entry[key]) for key in ("seconds_per_sample", "cost")}
        return LevelResult(**entry | parsed)

    estimates = document["quantities"].items()
    parsed = {
        "gamma": as_value(document["gamma"]),
        "quantities": {name: Estimate(**values(entry)) for name, entry in estimates},
        "levels": [level(entry) for entry in document["levels"]],
    }
    return Result(**document | parsed)


def as_value(numbers: Any) -> Value:
    array = np.array(numbers, float)
    return array if array.ndim else float(array)

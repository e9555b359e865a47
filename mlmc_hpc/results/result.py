"""What a run found, in Python and as JSON."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.estimators.goal import DEFAULT_CONFIDENCE
from mlmc_hpc.layout import Layout
from mlmc_hpc.model import Facts
from mlmc_hpc.results import display, posterior
from mlmc_hpc.results.presentation import Presentation
from mlmc_hpc.results.rows import data_frame
from mlmc_hpc.results.samples import KeptLevel, Samples

# A float for a scalar quantity, otherwise an array of the quantity's shape.
Value = Any
State = Literal["running", "finished", "stopped", "failed", "killed"]


@dataclass(frozen=True)
class Estimate:
    """E[Q] or a statistic, and its errors: rmse² = std_error² + bias². What is unknown is NaN.

    The error is within `error_bound` with the result's confidence. For a whole field all are norms.
    """

    mean: Value
    std_error: Value
    bias: Value
    rmse: Value
    error_bound: Value
    alpha: Value = math.nan
    beta: Value = math.nan
    at: Value = None  # a statistic's thresholds, values or probabilities
    alpha_error: Value = math.nan  # the standard errors of the two rates
    beta_error: Value = math.nan
    is_norm: bool = False  # of a whole field, whose values are among the result's solutions
    std_dev: Value = math.nan  # of Q itself, under the prior or the posterior; it is no error

    def __post_init__(self) -> None:
        """One number for an array, such as a default, stands for all of its components."""
        for name, value in vars(self).items():
            if name not in ("at", "is_norm") and np.ndim(self.mean) and not np.ndim(value):
                object.__setattr__(self, name, np.full(np.shape(self.mean), value))


class Solution(NamedTuple):
    """A whole field or its statistic, at the points of the finest level's mesh."""

    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class LevelResult:
    """Figures are by quantity: of Q(level) less its partner if `paired`; `fine_` of Q itself."""

    level: int
    paired: bool
    samples: int
    failed: int
    target: int
    ranks: int
    solver: str
    seconds_per_sample: float
    cost: float  # of one sample, as sample counts are planned with: declared work or core seconds
    fields: Facts
    mean: dict[str, Value] = field(default_factory=dict)
    std_error: dict[str, Value] = field(default_factory=dict)
    variance: dict[str, Value] = field(default_factory=dict)
    kurtosis: dict[str, Value] = field(default_factory=dict)
    fine_mean: dict[str, Value] = field(default_factory=dict)
    fine_variance: dict[str, Value] = field(default_factory=dict)
    telescoping: dict[str, Value] = field(default_factory=dict)


@dataclass(frozen=True)
class ChainSummary:
    """The chains on one level. Steps are those of one chain on the finest level that it serves."""

    level: int
    chains: int
    steps: int
    burn_in: int
    subsampling: int  # steps of the level below for each proposal
    step_size: float
    subspace: int  # the dimension of the likelihood-informed one
    proposals: int
    failed: int
    acceptance: float
    autocorrelation_time: dict[str, Value]
    effective_samples: dict[str, Value]
    r_hat: dict[str, Value]


@dataclass(frozen=True)
class Laplace:
    """A Gaussian about the most probable `inputs`, at which the model has the `outputs`.

    Along the orthonormal rows of `directions` it has `variances`, and elsewhere the prior's 1.
    """

    level: int
    converged: bool
    log_evidence: float
    outputs: dict[str, Value]
    variances: np.ndarray
    inputs: np.ndarray = field(repr=False)
    directions: np.ndarray = field(repr=False)


class RunContext(NamedTuple):
    """What tables and figures need to know of the run that a result is from."""

    study: Mapping[str, Any] = {}  # its settings
    presentation: type[Presentation] = Presentation
    timeline: Any = None
    has_file: bool = True


@dataclass(frozen=True, eq=False)
class Result(Mapping[str, Estimate]):
    """Maps the name of each quantity to its estimate."""

    converged: bool = False
    state: State = "running"
    method: str = ""
    tolerance: float | dict[str, float] | None = None
    relative_tolerance: float | dict[str, float] | None = None
    confidence: float = DEFAULT_CONFIDENCE
    wall_seconds: float = 0
    core_seconds: float = 0
    gamma: float = math.nan
    failed_share: float = 0
    quantities: dict[str, Estimate] = field(default_factory=dict)
    levels: list[LevelResult] = field(default_factory=list)
    # Sampled to choose the levels, and not part of the estimate.
    probes: list[LevelResult] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    solutions: dict[str, Solution] = field(default_factory=dict, repr=False)
    chains: list[ChainSummary] = field(default_factory=list)
    laplace: Laplace | None = None
    # By quantity, [chain, draw, ...]: evenly spaced states of the chains on the finest level.
    draws: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    # By censored quantity, such as a travel time, and then by fate: its probability.
    shares: dict[str, dict[str, Estimate]] = field(default_factory=dict)
    # What else a method has found, as JSON holds it. Its `Presentation` shows it.
    details: dict[str, Any] = field(default_factory=dict)
    reloaded: bool = False  # from the run file, without a new sample
    repeats: str = ""  # how the model was checked against the run file
    # The wall time that an unfinished run is expected to need, and whether that is a lower bound.
    remaining_seconds: float = math.nan
    remaining_at_least: bool = False
    kept: dict[int, KeptLevel] = field(default_factory=dict, repr=False)  # see `samples`
    _context: RunContext = field(default=RunContext(), repr=False)

    def to_pandas(self, table: str = "estimates") -> Any:
        """A DataFrame with the rows of the report's CSV file of this name, such as "levels"."""
        return data_frame(self, table)

    def samples(self, level: int, coarse: bool = False) -> Samples:
        """A level's kept samples with their named inputs, or with `coarse` their partners."""
        if self.chains:
            raise InputError("chains keep no single samples; their states are in result.draws")
        if level not in self.kept:
            raise InputError(f"level: is {level!r}, but those with samples are {sorted(self.kept)}")
        return self.kept[level].samples(coarse)

    def to_arviz(self) -> Any:
        """The draws, as ArviZ's posterior group. It warns if a name has to change for that."""
        if not self.draws:
            raise InputError(
                "there are no draws: only mcmc, mlmcmc and mlda have them, after burn-in"
            )
        return posterior.to_arviz(self.draws)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def __getitem__(self, name: str) -> Estimate:
        return self.quantities[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.quantities)

    def __len__(self) -> int:
        return len(self.quantities)


def to_json(value: Any) -> Any:
    """Plain lists, dicts and numbers, with None for what is not finite: JSON has no NaN."""
    if isinstance(value, Result | LevelResult | Estimate | ChainSummary | Laplace):
        # What is too large to show is too large for JSON.
        names = [each.name for each in fields(value) if each.repr]
        return {name: to_json(getattr(value, name)) for name in names}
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
        tables = [key for key, item in entry.items() if isinstance(item, dict) and key != "fields"]
        parsed: dict[str, Any] = {key: values(entry[key]) for key in tables}
        parsed |= {key: as_value(entry[key]) for key in ("seconds_per_sample", "cost")}
        return LevelResult(**entry | parsed)

    def estimate(entry: dict[str, Any]) -> Estimate:
        parsed = values(entry) | {"is_norm": entry.get("is_norm", False)}
        if entry["at"] is None:
            parsed["at"] = None
        return Estimate(**parsed)

    def chain(entry: dict[str, Any]) -> ChainSummary:
        parsed: dict[str, Any] = {k: values(e) for k, e in entry.items() if isinstance(e, dict)}
        return ChainSummary(**entry | parsed | {"acceptance": as_value(entry["acceptance"])})

    parsed = {
        "chains": [chain(entry) for entry in document.get("chains", [])],
        "laplace": None,  # its arrays are not in the document
        "remaining_seconds": as_value(document.get("remaining_seconds")),
        "gamma": as_value(document["gamma"]),
        "quantities": {name: estimate(each) for name, each in document["quantities"].items()},
        "shares": {
            name: {fate: estimate(each) for fate, each in fates.items()}
            for name, fates in document.get("shares", {}).items()
        },
        "levels": [level(entry) for entry in document["levels"]],
        "probes": [level(entry) for entry in document["probes"]],
    }
    return Result(**document | parsed)


def by_name(layout: Layout, components: np.ndarray) -> dict[str, Value]:
    return {name: as_value(part) for name, part in layout.split(components).items()}


def as_value(numbers: Any) -> Value:
    array = np.array(numbers, float)
    return array if array.ndim else float(array)

"""The keys of random fields, and of the measurements that they are conditioned on."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from mlmc_hpc.fields.covariance import Family
from mlmc_hpc.models.random_fields.boreholes import TableSection
from mlmc_hpc.models.random_fields.geometry_keys import LinearSection, MeanKey
from mlmc_hpc.sections import LARGEST, MOST_LEVELS, Section, Whole, as_list

LARGEST_NU = 50  # beyond it the Bessel function overflows, and "gaussian" is as good
MOST_TERMS = 10**6

Size = Annotated[float, Field(gt=0, le=LARGEST)]
Deviation = Annotated[float, Field(ge=0, le=LARGEST)]


def _terms(value: Any) -> Any:
    counts = as_list(value)
    whole = all(type(count) is int and 1 <= count <= MOST_TERMS for count in counts)
    if not (whole and 0 < len(counts) <= MOST_LEVELS and counts == sorted(counts)):
        raise ValueError(
            f"give a count from 1 to {MOST_TERMS:,}, or a list of them by level that never falls"
        )
    return value


class FieldSection(Section):
    distribution: Literal["lognormal", "normal", "uniform"] = "lognormal"
    covariance: Family = "exponential"
    nu: Annotated[float, Field(gt=0, le=LARGEST_NU)] | None = None
    variance: Deviation = 1.0
    nugget: Deviation | None = None
    length: Annotated[list[Size], BeforeValidator(as_list)] | None = None
    angle: Annotated[float, Field(ge=-360, le=360)] = 0.0
    mean: MeanKey = LinearSection(value=0.0)
    minimum: Deviation = 0.0
    sampler: Literal["auto", "circulant", "kl", "spde"] = "auto"
    terms: Annotated[Whole | list[Whole], BeforeValidator(_terms)] | None = None
    amplitude: Size | None = None
    decay: Annotated[float, Field(gt=1, le=50)] | None = None


class ConditioningSection(TableSection):
    kriging: Literal["simple", "ordinary", "universal"] = "simple"
    noise_std: Deviation = 0.0
    fit: Annotated[
        list[Literal["mean", "variance", "length", "noise_std", "nugget"]], BeforeValidator(as_list)
    ] = Field(default_factory=list)

"""The keys of [estimator] for Monte Carlo and quasi-Monte Carlo."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from mlmc_hpc.methods.telescoping.keys import TelescopingKeys
from mlmc_hpc.sections import Whole, positive_number, switch
from mlmc_hpc.statistics.ranges import count_above, count_below

MOST_DIMENSIONS = 2**14  # of a lattice rule

Sampling = Literal["mlmc", "mc", "mlqmc", "qmc"]


def _weights(value: Any) -> Any:
    if not isinstance(value, list):
        return None if value is None else positive_number(value)
    if not 1 <= len(value) <= MOST_DIMENSIONS:
        raise ValueError(f"has {len(value):,} entries, but should have 1 to {MOST_DIMENSIONS:,}")
    return [positive_number(each) for each in value]


def _vector(value: Any) -> Any:
    integers = isinstance(value, list) and all(type(each) is int for each in value)
    if not (integers or value is None or isinstance(value, str)):
        raise ValueError("give the name of a file, or a list of whole numbers")
    return value


def _on_the_grid(count: int) -> int:
    """Or the samples that idle ranks take ahead of a target could not be used."""
    if count_above(count) != count:
        raise ValueError(f"is {count}; take {count_below(count)} or {count_above(count)}")
    return count


class Keys(TelescopingKeys):
    method: Sampling = "mlmc"
    antithetic: bool = False
    richardson: Annotated[Annotated[float, Field(ge=0.1, le=20)] | None, switch(1.0)] = None
    points: Literal["lattice", "sobol", "interlaced"] = "lattice"
    shifts: Annotated[Whole, Field(ge=4, le=256), AfterValidator(_on_the_grid)] = 16
    weights: Annotated[float | list[float] | None, PlainValidator(_weights)] = None
    generating_vector: Annotated[str | list[int] | None, PlainValidator(_vector)] = None

    @property
    def sampling_method(self) -> str:
        return self.method

    @property
    def multilevel(self) -> bool:
        return self.sampling_method in ("mlmc", "mlqmc")

    @property
    def quasi_random(self) -> bool:
        return self.sampling_method in ("qmc", "mlqmc")

    @model_validator(mode="after")
    def _one_lattice(self) -> Self:
        given = [key for key in ("weights", "generating_vector") if getattr(self, key) is not None]
        if len(given) > 1 or (given and self.points != "lattice"):
            raise ValueError('weights or generating_vector, not both, is for points = "lattice"')
        return self

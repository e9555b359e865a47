"""The keys of a study file. docs/study-file.md explains them."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from mlmc_hpc.fields.covariance import Family
from mlmc_hpc.runs.settings import Positive, Section, Settings, Whole, as_list

LARGEST_NU = 50  # beyond it the Bessel function overflows, and "gaussian" is as good


def _in_unit_box(value: Any) -> Any:
    for number in as_list(value):
        if isinstance(number, list):
            _in_unit_box(number)
        elif isinstance(number, int | float) and not 0 <= number <= 1:
            raise ValueError(f"{value} lies outside the domain: use coordinates from 0 to 1")
    return as_list(value)


Point = Annotated[list[float], BeforeValidator(_in_unit_box)]


class DarcySection(Section):
    kind: Literal["darcy"]
    problem: Literal["flow_cell", "source"] = "flow_cell"
    source: float | None = None
    dimension: Annotated[Whole, Field(ge=1, le=3)] = 2
    cells: Annotated[Whole, Field(ge=2, le=10**9)] = 8
    engine: Literal["auto", "embedded", "firedrake"] = "auto"


class PythonSection(Section):
    kind: Literal["python"]
    target: str


class FieldSection(Section):
    covariance: Family = "exponential"
    nu: Annotated[float, Field(gt=0, le=LARGEST_NU)] | None = None
    variance: Annotated[float, Field(ge=0, le=100)] = 1.0
    length: Annotated[list[Positive], BeforeValidator(as_list)]
    mean: Annotated[float, Field(ge=-100, le=100)] = 0.0
    sampler: Literal["auto", "circulant"] = "auto"


class PlainQuantity(Section):
    kind: Literal["outflow", "log_outflow", "flux_l1", "pressure_l2"]


class PressureQuantity(Section):
    """`at` is one point for a scalar, or a list of points for a vector."""

    kind: Literal["pressure"]
    at: Annotated[list[Any], BeforeValidator(_in_unit_box), Field(min_length=1)]

    @property
    def scalar(self) -> bool:
        return not isinstance(self.at[0], list)

    @property
    def points(self) -> list[list[float]]:
        return [self.at] if self.scalar else self.at


class PatchQuantity(Section):
    kind: Literal["pressure_average"]
    lower: Point
    upper: Point


QuantitySection = Annotated[
    PlainQuantity | PressureQuantity | PatchQuantity, Field(discriminator="kind")
]


class Study(Settings):
    model: Annotated[DarcySection | PythonSection, Field(discriminator="kind")]
    field: FieldSection | None = None
    quantities: dict[str, QuantitySection] = Field(default_factory=dict)
    petsc: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if isinstance(self.model, DarcySection):
            _check_darcy(self, self.model)
            return self
        for name in ("field", "quantities", "petsc"):
            if getattr(self, name):
                raise ValueError(f'{name}: applies only to kind = "darcy"; remove the section')
        return self


def _check_darcy(study: Study, model: DarcySection) -> None:
    field, dimension = study.field, model.dimension
    if field is None:
        raise ValueError("field: is missing; add [field] with a covariance, variance and length")
    if (field.covariance == "matern") != (field.nu is not None):
        raise ValueError('field.nu: give it with covariance = "matern", and with no other')
    if len(field.length) not in (1, dimension):
        raise ValueError(f"field.length: give one length, or one for each of the {dimension} axes")
    if model.problem != "source" and model.source is not None:
        raise ValueError('model.source: applies only to problem = "source"; remove it')
    if model.engine == "embedded" and max(study.parallel.ranks_per_sample or [1]) > 1:
        raise ValueError(
            "parallel.ranks_per_sample: the embedded engine runs one rank per sample; "
            'set it to [1], or use model.engine = "auto" or "firedrake"'
        )
    if not study.quantities:
        raise ValueError('quantities: is empty; add one, such as outflow = { kind = "outflow" }')
    for name, quantity in study.quantities.items():
        _check_quantity(f"quantities.{name}", quantity, model)
    for name, value in study.petsc.items():
        if not name.replace("_", "").isalnum() or not isinstance(value, str | int | float):
            raise ValueError(
                f'petsc.{name}: write options without a dash and with one value: pc_type = "gamg"'
            )


def _check_quantity(key: str, quantity: Section, model: DarcySection) -> None:
    points: list[tuple[str, Any]] = []
    match quantity:
        case PressureQuantity():
            points = [("at", point) for point in quantity.points]
        case PatchQuantity(lower=lower, upper=upper):
            points = [("lower", lower), ("upper", upper)]
            if any(low > high for low, high in zip(lower, upper, strict=False)):
                raise ValueError(f"{key}.lower: must not exceed upper on any axis")
        case PlainQuantity(kind="log_outflow") if model.source is not None and model.source <= 0:
            raise ValueError(f"{key}: the outflow has no logarithm unless model.source is positive")
    for name, point in points:
        numbers = isinstance(point, list) and all(type(x) in (int, float) for x in point)
        if not numbers or len(point) != model.dimension:
            raise ValueError(
                f"{key}.{name}: {point} is no point in {model.dimension} dimensions; "
                "give one number for each axis"
            )

"""Points, boxes, linear functions and maps, as a study file gives them."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, ValidationError, model_validator

from mlmc_hpc.errors import suggestion
from mlmc_hpc.sections import LARGEST, Section, Whole, as_list

Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Point = Annotated[list[Number], BeforeValidator(as_list), Field(min_length=1)]
Counts = Annotated[list[Annotated[Whole, Field(ge=1, le=10**9)]], BeforeValidator(as_list)]
Refinement = Annotated[Whole, Field(ge=2, le=16)]


class LinearSection(Section):
    """`at` defaults to the centre of the domain's bounding box."""

    value: Number
    gradient: Point | None = None
    at: Point | None = None


def _as_linear(value: Any) -> Any:
    if type(value) in (int, float):
        return {"value": value}
    if not isinstance(value, dict):
        raise ValueError(
            f"is {value!r:.80}; give a number, or {{ value = 1, gradient = [0, 0.1] }}"
        )
    return value


LinearKey = Annotated[LinearSection, BeforeValidator(_as_linear)]


class MapSection(Section):
    """A raster, or with `coordinates` and `column` a table of points."""

    map: Annotated[str, Field(min_length=1)]
    factor: Number = 1.0
    interpolation: Literal["linear", "nearest"] = "linear"
    band: Annotated[Whole, Field(ge=1)] | None = None
    coordinates: Annotated[list[str], BeforeValidator(as_list), Field(min_length=1)] | None = None
    column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: Literal["refuse", "skip"] = "refuse"
    duplicates: Literal["refuse", "average"] = "refuse"

    @model_validator(mode="after")
    def _raster_or_table(self) -> Self:
        if (self.coordinates is None) != (self.column is None):
            raise ValueError(
                "give both coordinates and column for a table, or neither for a raster"
            )
        if self.coordinates is None:
            for name in ("sheet", "encoding", "decimal", "missing", "duplicates"):
                if getattr(self, name) != MapSection.model_fields[name].default:
                    raise ValueError(f"{name} applies only to a table of points; remove it")
            return self
        if self.band:
            raise ValueError("band applies only to a raster; remove it")
        names = [*self.coordinates, self.column or ""]
        if len(set(names)) < len(names) or not all(map(str.strip, names)):
            raise ValueError(f"coordinates and column are {names}: name a different column in each")
        return self


class MeanMapSection(MapSection):
    """Without a `scale` it holds the mean of g itself, and with one a typical k."""

    scale: Literal["raw", "ln", "log10"] | None = None


def _form(value: Any) -> str:
    is_map = isinstance(value, MapSection) or (isinstance(value, dict) and "map" in value)
    return "map" if is_map else "linear"


def _as_spatial(maps: type[MapSection]) -> BeforeValidator:
    def check(value: Any) -> Any:
        if type(value) in (int, float):
            return {"value": value}
        if isinstance(value, LinearSection | maps):
            return value
        if not isinstance(value, dict):
            raise ValueError(
                f"is {value!r:.80}; give a number, or {{ value = 1, gradient = [0, 0.1] }}, "
                'or { map = "file.tif" }'
            )
        known = [*(maps if "map" in value else LinearSection).model_fields]
        for name in (name for name in value if name not in known):
            remedy = suggestion(str(name), {*known, "map"})
            if name in maps.model_fields:
                remedy = 'it applies only to a map, so add map = "file.tif", or remove it'
            problem = remedy or f"remove it, or use one of: {', '.join(known)}"
            raise _at_key((_form(value), str(name)[:200]), f"unknown key; {problem}")
        return value

    return BeforeValidator(check)


def _at_key(location: tuple[str, ...], problem: str) -> ValidationError:
    """An error about a key within the table that is being checked."""
    context = {"error": ValueError(problem)}
    return ValidationError.from_exception_data(
        "", [{"type": "value_error", "loc": location, "input": None, "ctx": context}]
    )


_Linear = Annotated[LinearSection, Tag("linear")]
SpatialKey = Annotated[
    _Linear | Annotated[MapSection, Tag("map")], Discriminator(_form), _as_spatial(MapSection)
]
MeanKey = Annotated[
    _Linear | Annotated[MeanMapSection, Tag("map")],
    Discriminator(_form),
    _as_spatial(MeanMapSection),
]


class Boxed(Section):
    """A section that may have a box."""

    lower: Point | None = None
    upper: Point | None = None

    @property
    def box(self) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
        return (tuple(self.lower), tuple(self.upper)) if self.lower and self.upper else None

    @model_validator(mode="after")
    def _both_corners(self) -> Self:
        if (self.lower is None) != (self.upper is None):
            raise ValueError("give both lower and upper, or neither")
        return self

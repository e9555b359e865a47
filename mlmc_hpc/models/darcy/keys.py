"""The keys of Darcy flow: [model], and the tables of fields, zones, boundaries and wells."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_serializer, model_validator

from mlmc_hpc.models.base import ModelKeys
from mlmc_hpc.models.darcy.quantity_keys import QuantitySection, Timed, Tracking
from mlmc_hpc.models.darcy.site_keys import BoundarySection, Rock, TimeSection, WellSection
from mlmc_hpc.models.random_fields.geometry_keys import Boxed, Counts, Number, Refinement
from mlmc_hpc.models.random_fields.keys import ConditioningSection, FieldSection
from mlmc_hpc.sections import Section, Whole

Unit = Annotated[str, Field(min_length=1, max_length=20)]


class SourceSection(FieldSection):
    distribution: Literal["lognormal", "normal", "uniform"] = "normal"


class ZoneSection(Rock, FieldSection, Boxed):
    """A zone: its box, or without one the mesh's region of the same name.

    Its `model_fields_set` are the keys that it states itself, and not those that it inherits.
    """

    @property
    def keeps_field(self) -> bool:
        """Whether it changes the rock's other properties, and not ln k."""
        has_own = self.model_fields_set & FieldSection.model_fields.keys()
        return any(getattr(self, name) for name in Rock.model_fields) and not has_own


def inherit(field: dict[str, Any], zone: dict[str, Any]) -> dict[str, Any]:
    """A zone has the keys of [field], but for those that its own choices make meaningless."""
    given = {key: info.default for key, info in FieldSection.model_fields.items()} | field
    changed = {key for key in given if zone.get(key, given[key]) != given[key]}
    if "distribution" in changed:
        return zone
    replaced = {{"covariance": "nu", "sampler": "terms"}.get(key) for key in changed}
    return {key: value for key, value in field.items() if key not in replaced} | zone


class UnitsSection(Section):
    """For the labels of maps. Nothing is converted."""

    length: Unit
    time: Unit | None = None


class Tables(Section):
    """The tables of a study file that only Darcy flow has."""

    field: FieldSection | None = None
    zones: dict[str, ZoneSection] = Field(default_factory=dict)
    conditioning: ConditioningSection | None = None
    source: SourceSection | None = None
    boundaries: dict[str, BoundarySection] = Field(default_factory=dict)
    wells: dict[str, WellSection] = Field(default_factory=dict)
    time: TimeSection | None = None
    quantities: dict[str, QuantitySection] = Field(default_factory=dict)
    petsc: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="wrap")
    @classmethod
    def _zones_inherit(cls, document: dict[str, Any], check: Callable[[Any], Self]) -> Self:
        field, stated = document.get("field"), document.get("zones")
        if not (isinstance(field, dict) and isinstance(stated, dict)):
            return check(document)
        zones = {n: inherit(field, z) if isinstance(z, dict) else z for n, z in stated.items()}
        study = check(document | {"zones": zones})
        for name, zone in study.zones.items():
            study.zones[name] = ZoneSection.model_construct(set(stated[name]), **dict(zone))
        return study

    @field_serializer("zones")
    def _as_stated(self, zones: dict[str, ZoneSection]) -> dict[str, Any]:
        """Only a zone's own keys, so that a run file's study means the same when read again."""
        return {
            name: z.model_dump(exclude_unset=True, exclude_none=True) for name, z in zones.items()
        }


class Keys(Rock, Boxed, ModelKeys):
    tables = Tables
    built_for_plans = True

    kind: Literal["darcy"]
    problem: Literal["flow_cell", "source", "site"] = "flow_cell"
    source: Number | None = None
    dimension: Annotated[Whole, Field(ge=1, le=3)] | None = None
    cells: Counts | None = None
    mesh: str | None = None
    refinement: Refinement = 2
    element: Literal["auto", "p1", "rt0"] = "auto"
    crs: Annotated[str, Field(min_length=1, max_length=10_000)] | None = None
    units: UnitsSection | None = None
    engine: Literal["auto", "embedded", "petsc", "firedrake"] = "auto"

    def check(self, study: Tables, largest_group: int) -> None:
        """Refuses the mistakes that show without reading a mesh or a table."""
        if study.field is None:
            raise ValueError(
                "field: is missing; add [field] with a covariance, variance and length"
            )
        if self.problem == "site":
            _check_site(study, self)
        else:
            _check_unit_box(study, self)
        if study.source and self.source is not None:
            raise ValueError("model.source: [source] takes its place; remove one of them")
        if self.source is not None and any(each.recharge for each in (self, *study.zones.values())):
            raise ValueError("model.source: does not go with a recharge; give it as model.recharge")
        _check_time(study, self)
        if self.engine == "embedded" and largest_group > 1:
            raise ValueError(
                "parallel.ranks_per_sample: the embedded engine runs one rank per sample; "
                'set it to [1], or use model.engine = "auto" or "petsc"'
            )
        if not study.quantities:
            raise ValueError(
                'quantities: is empty; add one, such as outflow = { kind = "outflow" }'
            )
        for name, value in study.petsc.items():
            if not name.replace("_", "").isalnum() or not isinstance(value, str | int | float):
                raise ValueError(
                    f"petsc.{name}: write options without a dash and with one value: "
                    'pc_type = "gamg"'
                )


def _check_time(study: Tables, model: Keys) -> None:
    rocks = {"model": model} | {f"zones.{name}": zone for name, zone in study.zones.items()}
    timed = {
        f"quantities.{n}.times": q for n, q in study.quantities.items() if isinstance(q, Timed)
    }
    times = {key: each.times for key, each in timed.items() if each.times}
    if not study.time:
        stored = [f"{key}.storage" for key, rock in rocks.items() if rock.storage]
        scheduled = [
            f"wells.{name}.schedule" for name, well in study.wells.items() if well.schedule
        ]
        for key in (*times, *scheduled, *stored):
            raise ValueError(f"{key}: applies only to transient flow; add [time] with its end")
        return
    if not study.wells:
        raise ValueError("time: only wells change the flow in time; add one, or remove [time]")
    for name, well in study.wells.items():
        if well.schedule and well.schedule[0][0] >= study.time.end:
            raise ValueError(
                f"wells.{name}.schedule: does not begin before time.end; check its unit"
            )
    for key, values in times.items():
        if max(values) > study.time.end:
            raise ValueError(
                f"{key}: {max(values):g} is after time.end, which is {study.time.end:g}"
            )
    for name, quantity in study.quantities.items():
        if isinstance(quantity, Tracking):
            raise ValueError(
                f"quantities.{name}: particles are tracked only in steady flow; remove [time], or "
                "move this quantity to a study of its own"
            )


def _check_site(study: Tables, model: Keys) -> None:
    if (model.mesh is None) == (model.box is None):
        raise ValueError("model: a site needs either a mesh, or lower and upper; give one of them")
    if model.mesh is not None and model.cells is not None:
        raise ValueError("model.cells: the mesh itself is level 0; remove the key")
    if not any(each.head for each in study.boundaries.values()):
        raise ValueError("boundaries: none fixes the head; add one, such as all = { head = 10 }")


def _check_unit_box(study: Tables, model: Keys) -> None:
    for key, value in (
        ("model.mesh", model.mesh),
        ("model.lower", model.lower),
        ("boundaries", study.boundaries or None),
    ):
        if value is not None:
            raise ValueError(f'{key}: applies only to problem = "site"; set that, or remove it')
    if model.problem != "source" and model.source is not None:
        raise ValueError('model.source: applies only to problem = "source" or "site"; remove it')
    if model.cells is not None and (len(model.cells) != 1 or model.cells[0] < 2):
        raise ValueError("model.cells: give the unit box one count per side, of at least 2")
    for name, quantity in study.quantities.items():
        dry = model.source is not None and model.source <= 0 and not study.wells
        if quantity.kind == "log_outflow" and dry:
            raise ValueError(
                f"quantities.{name}: the outflow has no logarithm unless model.source is positive"
            )

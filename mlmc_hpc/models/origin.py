"""What a run must know of a model besides its levels: its identity, and how it starts up.

None of this is on the public `Model`, where a name could clash with one of a user's own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.model import Model, Readiness

M = TypeVar("M", bound=Model)

_DECLARED = "_mlmc_hpc_origin"  # the attribute that `declare` sets
USERS_CODE = {"model.kind": "python"}


class Briefing(NamedTuple):
    """For what is too dear for every rank to find out."""

    write: Callable[[int], Any]  # on rank 0: all that a task on this level needs; it is pickled
    read: Callable[[Any], None]  # on the ranks that have the task, before they build its level


@dataclass(frozen=True)
class Origin:
    # Dotted keys that decide what a sample is, besides the seed. A run file accepts no others.
    identity: Mapping[str, Any] = field(default_factory=USERS_CODE.copy)
    # Changes whenever the model's code does; empty if that cannot be known.
    revision: str = ""
    # The model's code, and the files that loading it read.
    source_files: tuple[Path, ...] = ()
    # Whether identity and revision are all that a sample depends on, as for a built-in model.
    self_contained: bool = False
    # Why a change of the model might go unnoticed, as a sentence without its full stop.
    blind_spot: str = ""
    # The names of the outputs, if they are known before any sample.
    outputs: tuple[str, ...] = ()
    # Whether its inputs were laid out for multilevel chains; None if there is only one layout.
    nested_inputs: bool | None = None
    # The key that makes the coarsest levels smaller.
    size_key: str = "the model's size"
    # What it would take for ranks to share a sample, as a clause.
    sharing_hint: str = ""
    # Called on every rank before any sampling, with each level's group size and whether on rank 0.
    start_up: Callable[[Sequence[int], bool], Readiness] = lambda sizes, is_root: Readiness()
    briefings: tuple[Briefing, ...] = ()
    # What the maps of its whole fields show. If it has any, rank 0 alone calls this once, after
    # `start_up` and before any sampling.
    overlay: Callable[[], Overlay] | None = None


class OwnModel(Model):
    """A model class of this package, which describes itself."""

    def _own_origin(self) -> Origin:
        return Origin()

    def _definition(self) -> dict[str, Any]:
        """The objects that decide the outputs, by name, so that a run can tell what has changed."""
        return _attributes(self)


def origin_of(model: Model, wrappers: tuple[Model, ...] = ()) -> Origin:
    """A model that holds others as attributes starts them up, and their identity is part of its.

    `wrappers` are the models that hold this one.
    """
    if declared := vars(model).get(_DECLARED):
        assert isinstance(declared, Origin)
        return declared
    origin = model._own_origin() if isinstance(model, OwnModel) else Origin()
    wrappers = (*wrappers, model)
    held = {id(each): each for each in vars(model).values() if isinstance(each, Model)}
    for wrapper in wrappers:
        held.pop(id(wrapper), None)
    for number, inner in enumerate(held.values(), 1):
        prefix = "wrapped" if number == 1 else f"wrapped_{number}"
        origin = _wrapping(origin, origin_of(inner, wrappers), prefix)
    return origin


def declare(model: M, **facts: Any) -> M:
    """Sets fields of a model's `Origin` that only its maker knows, and returns the model."""
    vars(model)[_DECLARED] = replace(origin_of(model), **facts)
    return model


def definition_of(model: Model) -> dict[str, Any]:
    return model._definition() if isinstance(model, OwnModel) else _attributes(model)


def _attributes(model: Model) -> dict[str, Any]:
    return {name: value for name, value in vars(model).items() if name != _DECLARED}


def _wrapping(outer: Origin, inner: Origin, prefix: str) -> Origin:
    def start_up(sizes: Sequence[int], is_root: bool) -> Readiness:
        first, second = outer.start_up(sizes, is_root), inner.start_up(sizes, is_root)
        return Readiness(first.solvers or second.solvers, first.notes + second.notes)

    keys = {
        f"{prefix}.{key}": value
        for key, value in inner.identity.items()
        if (key, value) not in USERS_CODE.items()
    }
    return replace(
        outer,
        identity={**outer.identity, **keys},
        source_files=outer.source_files + inner.source_files,
        blind_spot=outer.blind_spot or inner.blind_spot,
        start_up=start_up,
        briefings=outer.briefings + inner.briefings,
        overlay=outer.overlay or inner.overlay,
    )

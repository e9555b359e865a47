"""The keys of a sensitivity in [statistics]."""

from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from mlmc_hpc.sections import Section, as_list
from mlmc_hpc.statistics.requests import Statistic

MOST_GROUPS = 100  # each takes a further solve of every sample
_EXAMPLE = '["a", "b"], or a table such as { rock = ["a", "b"], first = "xi[0]" }'


def _groups(value: Any) -> Any:
    """A list of names stands for the table in which each is a group of its own."""
    if value is None:
        return None
    if isinstance(value, list) and _are_names(value):
        value = {name: name for name in value}
    if not (isinstance(value, dict) and _are_names(list(value))):
        raise ValueError(f"is {value!r:.80}, but should be a list of inputs such as {_EXAMPLE}")
    if len(value) > MOST_GROUPS:
        raise ValueError(f"has {len(value):,} entries, but should have at most {MOST_GROUPS}")
    for label, members in value.items():
        if not _are_names(as_list(members)):
            raise ValueError(
                f"{label!r:.80} is {members!r:.80}, but should be the name of an input, or a list "
                "of such names"
            )
    return {label: as_list(members) for label, members in value.items()}


def _are_names(values: list[Any]) -> bool:
    return bool(values) and all(isinstance(each, str) and each for each in values)


class SensitivitySection(Section):
    kind: Literal["sensitivity"]
    of: str
    total: bool = False
    groups: Annotated[dict[str, list[str]] | None, PlainValidator(_groups)] = None

    @property
    def statistic(self) -> Statistic:
        groups = tuple((label, tuple(members)) for label, members in (self.groups or {}).items())
        return Statistic(self.kind, self.of, groups=groups, total=self.total)

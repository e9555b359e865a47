"""From the names in a study to the groups of inputs whose indices are estimated."""

import re
from collections.abc import Iterator, Sequence

from mlmc_hpc.errors import InputError, describe, suggestion
from mlmc_hpc.model import UNCOUNTED, InputGroup, Model, Stretch
from mlmc_hpc.statistics.sensitivity_keys import MOST_GROUPS

# By default, a lone array has an index for each of so many entries, or else for its leading ones.
MOST_ENTRIES, LEADING_ENTRIES = 32, 8
_MOST_LISTED = 12
_PART = re.compile(r"(.+)\[ *(?:([0-9]{1,15})|([0-9]{0,15}) *: *([0-9]{0,15})) *\]", re.S)


class ModelInputs:
    """A model's named inputs, on a `level` that the run is sure to reach."""

    def __init__(self, model: Model, level: int) -> None:
        self._model, self._level = model, level
        try:
            counts, first = model.input_counts(level), model.input_counts(0)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"inputs: are not known on level {level}:\n{describe(error)}"
            ) from None
        self._counts = {name: count for name, count in counts.items() if count != 0}
        self._growing = {name for name, count in counts.items() if count != first.get(name)}

    def groups(self, key: str, given: Sequence[tuple[str, Sequence[str]]]) -> dict[str, InputGroup]:
        """By label: those that the statistic `key` names, or else one for each input."""
        if not self._counts:
            raise InputError(f"{key}: the model has no uncertain input")
        found = {
            label: tuple(each for text in texts for each in self._stretches(f"{key}.groups", text))
            for label, texts in given
        }
        found = found or self._each_input()
        if len(found) > MOST_GROUPS:
            raise InputError(
                f"{key}: the model has {len(found):,} inputs, and each takes a further solve. "
                f"Choose at most {MOST_GROUPS} groups of them, with the key groups."
            )
        for label, group in found.items():
            if tie := self._model.input_tie(self._level, group):
                raise InputError(
                    f"{key}: {label!r} has no index of its own, since {tie}. Use the key groups, "
                    "and keep such inputs in one group."
                )
        return found

    def _each_input(self) -> dict[str, InputGroup]:
        whole: dict[str, InputGroup] = {name: (Stretch(name),) for name in self._counts}
        (name, count), *others = self._counts.items()
        if others or count is None or count in (1, UNCOUNTED):
            return whole
        is_short = count <= MOST_ENTRIES and name not in self._growing
        singles = count if is_short else min(count, LEADING_ENTRIES)
        parts = [Stretch(name, entry, entry + 1) for entry in range(singles)]
        parts += [] if is_short else [Stretch(name, singles)]
        if any(self._model.input_tie(self._level, (each,)) for each in parts):
            return whole
        return {str(each): (each,) for each in parts}

    def _stretches(self, key: str, text: str) -> Iterator[Stretch]:
        """A name, all names under it as "wells.a.rate" is under "wells", or a part of an array."""
        if text in self._counts:
            yield Stretch(text)
        elif under := [name for name in self._counts if name.startswith(f"{text}.")]:
            yield from map(Stretch, under)
        elif (part := _PART.fullmatch(text)) and part[1] in self._counts:
            yield self._part(key, part)
        else:
            raise InputError(
                f"{key}: the model has no uncertain input {text!r:.80}; {self._hint(text)}"
            )

    def _part(self, key: str, part: re.Match[str]) -> Stretch:
        name, entry, first, last = part.groups()
        start = int(entry or first or 0)
        stop = start + 1 if entry else int(last) if last else None
        if (count := self._counts[name]) is None:
            raise InputError(
                f"{key}: {name!r} has an index only as a whole, since its single normals mean "
                "something else on each level"
            )
        if start >= count:
            where = f" on level {self._level}" if name in self._growing else ""
            raise InputError(
                f"{key}: has {part[0]!r}, but the entries of {name!r}{where} are 0 to {count - 1:,}"
            )
        if stop is not None and stop <= start:
            raise InputError(f"{key}: {part[0]!r} is empty; its stop must be above its start")
        return Stretch(name, start, stop)

    def _hint(self, text: str) -> str:
        name, bracket, _ = text.partition("[")
        if bracket and name in self._counts:
            return f"write a part of an array as {name}[0], {name}[1:4] or {name}[4:]"
        names = [*map(repr, self._counts)]
        more = " and more" if names[_MOST_LISTED:] else ""
        return suggestion(name, self._counts) or f"it has {', '.join(names[:_MOST_LISTED])}{more}"

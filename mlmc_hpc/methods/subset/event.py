"""The one exceedance that a run estimates."""

from collections.abc import Container, Mapping
from typing import NamedTuple

from mlmc_hpc.errors import InputError
from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.keys import EstimatorKeys
from mlmc_hpc.statistics.requests import Statistic


class Event(NamedTuple):
    """A *score* is `sign` times the output `of`. The event is that it exceeds `target`."""

    name: str
    of: str
    sign: int
    target: float

    @classmethod
    def among(cls, statistics: Mapping[str, Statistic], fields: Container[str]) -> "Event":
        if not statistics:
            raise InputError(
                'statistics: is missing, but the method "subset" estimates one probability. Add '
                '{ kind = "exceedance", of = ..., threshold = ... }, or use "mlmc" for means.'
            )
        (name, statistic), *others = sorted(
            statistics.items(), key=lambda each: each[1].kind != "exceedance"
        )
        if statistic.kind != "exceedance" or others:
            extra = others[0][0] if statistic.kind == "exceedance" else name
            raise InputError(
                f'statistics.{extra}: the method "subset" estimates one exceedance and nothing '
                'else. Give this a run of its own, or use "mlmc".'
            )
        if not isinstance(statistic.at, float):
            raise InputError(
                f'statistics.{name}.threshold: is a list, but the method "subset" takes one '
                'number. Give each a run of its own, or use "mlmc".'
            )
        if statistic.of in fields:
            raise InputError(
                f"statistics.{name}.of: {statistic.of!r} is a whole field, but this method "
                "takes one number. Return one, such as its largest value, as another output."
            )
        sign = -1 if statistic.below else 1
        return cls(name, statistic.of, sign, sign * statistic.at)

    @property
    def identity(self) -> dict[str, str]:
        """The statistic's name is free to change."""
        return {"statistics": self.beyond(self.target, digits=17)}

    def beyond(self, score: float, digits: int = 6) -> str:
        return f"{self.of!r} {'>' if self.sign > 0 else '<'} {self.sign * score:.{digits}g}"

    def require_tolerances(self, keys: EstimatorKeys) -> None:
        for key in ("tolerance", "relative_tolerance"):
            if isinstance(given := getattr(keys, key), dict) and given.keys() != {self.name}:
                raise InputError(
                    f'estimator.{key}: names {sorted(given)}, but the method "subset" estimates '
                    f'only {self.name!r}. For the rest, use "mlmc".'
                )

    def complaint(self, layout: Layout) -> str:
        """Why a model with these outputs has no score, if it has none."""
        if not (place := layout.places.get(self.of)):
            names = sorted(layout.shapes)
            return f"statistics.{self.name}.of: is {self.of!r}, but should be one of {names}"
        if (size := place.stop - place.start) > 1:
            return (
                f"statistics.{self.name}.of: {self.of!r} has {size:,} numbers, but the method "
                '"subset" follows one. Return that, or the largest, as another output, or use '
                '"mlmc".'
            )
        return ""

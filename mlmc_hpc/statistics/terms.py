"""The terms of an estimate.

Term ℓ > 0 samples the difference Q(ℓ) − Q(ℓ − 1). Term −ℓ ≤ 0 samples Q(ℓ) alone, from inputs of
its own. So a term's level is its absolute value.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

T = TypeVar("T")


def by_level(entries: Sequence[T], level: int) -> T:
    """The last entry repeats."""
    return entries[min(level, len(entries) - 1)]


def name_of(term: int) -> str:
    return f"level {abs(term)}" + " alone" * (term < 0)


@dataclass(frozen=True)
class Telescope:
    """Q(base) + the differences up to `top`, and `extrapolation` times the last one again."""

    base: int
    top: int
    extrapolation: float = 0

    @property
    def weights(self) -> dict[int, float]:
        weights = dict.fromkeys([-self.base, *range(self.base + 1, self.top + 1)], 1.0)
        if self.extrapolation and self.top:
            weights[self.top] = weights.get(self.top, 0) + self.extrapolation
        return weights

    def within(self, sampled: Container[int]) -> "Telescope | None":
        """As much of it as has samples, for a run that is not finished."""
        base = next((n for n in range(self.base, -1, -1) if -n in sampled), None)
        if base is None:
            return None
        top = base
        while top < self.top and top + 1 in sampled:
            top += 1
        whole = top == self.top and top in sampled
        return replace(self, base=base, top=top, extrapolation=self.extrapolation * whole)

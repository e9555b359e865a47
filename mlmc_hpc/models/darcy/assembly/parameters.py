"""From the keys of a site's numbers to its parameters, and to the laws of the uncertain ones."""

import itertools
import math
from typing import Any, NamedTuple

from mlmc_hpc.errors import InputError
from mlmc_hpc.models.darcy.parameter_keys import DistributionSection, ParameterSection
from mlmc_hpc.models.darcy.site.parameters import Parameter
from mlmc_hpc.models.random_fields.geometry import Geometry
from mlmc_hpc.models.random_fields.geometry_keys import LinearSection

_REACH = 6  # standard deviations, beyond which lies a probability of 1e-9
_TINY = 1e-100
_RARE = 1e-4  # the probability with which a lognormal porosity may pass 1, which does no harm


class Range(NamedTuple):
    words: str
    may_be_zero: bool = False
    most: float = math.inf


_RANGES = {
    "porosity": Range("above 0 and at most 1", most=1),
    "thickness": Range("above 0"),
    "storage": Range("above 0"),
    "conductance": Range("at least 0, and not 0 everywhere", may_be_zero=True),
}


class Parameters:
    """Makes a site's parameters. `numbers` collects the laws of the uncertain ones, by key."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.numbers: dict[str, Any] = {}

    def __call__(self, key: str, section: ParameterSection | None, **part: Any) -> Parameter | None:
        """`part` says where it is needed, as `Geometry.spatial` takes it."""
        if section is None:
            return None
        allowed = _RANGES.get(key.rpartition(".")[2])
        if not isinstance(section, DistributionSection):
            known = self.geometry.spatial(key, section, **part)
            _require_within(key, allowed, known.lowest, known.highest)
            return Parameter(known, (known.lowest + known.highest) / 2)

        known = self.geometry.spatial(f"{key}.plus", section.plus or LinearSection(value=0), **part)
        shape = self.geometry.spatial(
            f"{key}.times", section.times or LinearSection(value=1), **part
        )
        law, ends = _law(key, section, is_limited=allowed is not None)
        ends = ends[0] or _TINY, ends[1]  # no sample lies on an end
        terms = [a * b for a, b in itertools.product(ends, (shape.lowest, shape.highest))]
        remedy = " Narrow it" + ", or cut it off with low and high" * (
            section.distribution == "normal"
        )
        _require_within(
            key, allowed, known.lowest + min(terms), known.highest + max(terms), f"{remedy}."
        )
        self.numbers[key] = law
        typical = (known.lowest + known.highest) / 2 + float(law.median()) * shape.lowest
        return Parameter(known, typical, len(self.numbers) - 1, shape)


def _require_within(
    key: str, allowed: Range | None, lowest: float, highest: float, remedy: str = ""
) -> None:
    if not allowed:
        return
    too_low = lowest < 0 or highest == 0 or (lowest == 0 and not allowed.may_be_zero)
    if too_low or highest > allowed.most:
        verb, value = "is" if lowest == highest else "reaches", lowest if too_low else highest
        raise InputError(f"{key}: {verb} {value:.6g}, but must be {allowed.words}.{remedy}")


def _law(key: str, keys: Any, is_limited: bool) -> tuple[Any, tuple[float, float]]:
    """SciPy's distribution, and the ends of its range.

    A normal law of a value that has limits is cut off at six standard deviations.
    """
    from scipy import stats

    low, high = keys.low, keys.high
    match keys.distribution:
        case "uniform":
            return stats.uniform(low, high - low), (low, high)
        case "loguniform":
            return stats.loguniform(low, high), (low, high)
        case "triangular":
            return stats.triang((keys.mode - low) / (high - low), low, high - low), (low, high)
        case "lognormal":
            law = stats.lognorm(keys.log_std, scale=keys.median)
            return law, (float(law.ppf(_RARE)), float(law.isf(_RARE)))
    mean, std = keys.mean, keys.std
    ends = (
        mean - _REACH * std if low is None else low,
        mean + _REACH * std if high is None else high,
    )
    if not is_limited and low is None and high is None:
        return stats.norm(mean, std), ends
    if not ends[0] < ends[1]:
        raise InputError(f"{key}: is cut off over {_REACH} standard deviations beyond its mean")
    return stats.truncnorm(*((end - mean) / std for end in ends), mean, std), ends

"""Warnings of fields that can be sampled, but are hardly what their author meant."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mlmc_hpc.fields.kriging import Kriging
from mlmc_hpc.tables.rows import name_rows

_SURPRISE = 1e-5  # the chance of a false warning
_EXTRAPOLATION = 4  # times the variance; an unknown constant at most doubles it
_SAFE_CONTRAST = 16  # in ln k; a travel time is then good to about 10⁻⁵
_NOTICEABLE = 0.01  # a change in ln k


def doubts_about_wells(
    key: str,
    kriging: Kriging,
    rows: np.ndarray,
    places: np.ndarray,
    stated_mean: bool,
    is_log: bool = True,
) -> Iterator[str]:
    """Warns of wells, in these `rows`, that contradict the field or hardly fix it at `places`."""
    from scipy.special import chdtri

    precision, residuals = kriging.precision(), kriging.residuals
    if kriging.data.kind == "simple":
        weights = precision.sum(axis=0)
        offset = weights @ residuals / weights.sum()
        if offset**2 * weights.sum() > chdtri(1, _SURPRISE):
            remedy = 'or use kriging = "ordinary"'
            if stated_mean:
                remedy = f"or remove {name_rows(rows.tolist())} if the zone is not as measured"
            measured = "natural logarithms" if is_log else "values"
            yield (
                f"{key}.mean: the wells' {measured} lie about {offset:+.3g} from it, and "
                f"away from them the field returns to it. Correct it, {remedy}."
            )
        residuals = residuals - offset

    scores = precision @ residuals
    if residuals @ scores > chdtri(len(rows), _SURPRISE):
        # Leaving each well out in turn, these are the furthest from their kriged value.
        worst = np.argsort(-(scores**2) / np.maximum(precision.diagonal(), 1e-300))[:2]
        yield (
            f"conditioning: the wells in {key} differ far more than its covariance allows, most "
            f"of all in {name_rows(sorted(rows[worst].tolist()))}, so the field may swing wildly "
            "between them. Set or fit noise_std, or fit the variance and length."
        )
    if kriging.data.kind != "universal":
        return
    ratio = kriging.covariance(places, places).diagonal().max(initial=0) / kriging.prior.variance
    if ratio > _EXTRAPOLATION:
        yield (
            f"conditioning.kriging: the wells hardly fix the trend of {key}, whose variance "
            f'reaches {ratio:.3g} times the given one. Consider kriging = "ordinary".'
        )


def doubts_about_nugget(
    key: str, nugget: float, has_wells: bool, dimension: int | None
) -> Iterator[str]:
    """Warns of what leaving a nugget out of the samples means. `dimension` is that of a flow.

    Variance c at small scales multiplies the effective k by exp(c (1/2 − 1/d)), by Matheron's
    formula, which is exact in one and two dimensions.
    """
    if dimension and abs(change := nugget * (1 / 2 - 1 / dimension)) > _NOTICEABLE:
        yield (
            f"{key}.nugget: is not simulated. If it is real variation of k, and no error of "
            f"measurement, the effective k is about {math.exp(min(change, 700)):.3g} times that "
            "of the samples, which the error bar does not show."
        )
    elif nugget and not has_wells:
        yield f"{key}.nugget: is not simulated and acts only through wells, so it has no effect."


def doubts_about_contrast(medians: Sequence[np.ndarray]) -> Iterator[str]:
    """Warns if the zones' ln k differ so much that rounding spoils the flow beside a barrier."""
    values = np.concatenate(medians)
    if values.size and (contrast := np.ptp(values)) > _SAFE_CONTRAST:
        yield (
            f"field.mean: ln k differs by {contrast:.3g} over the domain. Where a barrier lies "
            "across the whole flow, rounding then spoils fluxes and travel times: by about 0.01% "
            "at 18 and 1% at 23, which the error bar does not show."
        )

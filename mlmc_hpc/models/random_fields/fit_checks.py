"""Warnings about the parameters that were fitted to a field's wells."""

from collections.abc import Collection, Iterator

import numpy as np
from scipy.spatial import KDTree

from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.fitting import Fit, Parameter, fit
from mlmc_hpc.fields.kriging import KrigingError, Measurements

# Gains in log likelihood. Without noise, twice the gain is 0 or χ²₁ with equal chance.
_CERTAIN, _LIKELY = 4.8, 1.35  # exceeded by chance with 0.1% and 5%
_FAR = 3  # a ratio of lengths or variances, for which a likely gain is enough


def doubts_about_noise(
    key: str, prior: Covariance, data: Measurements, free: Collection[Parameter], found: Fit
) -> Iterator[str]:
    """Warns if noise fits far better: without it, close wells that differ shrink the length."""
    if {"noise_std", "nugget"} & set(free) or not {"variance", "length"} & set(free):
        return
    try:
        noisy = fit(prior, data, [*free, "noise_std"], roughly=True)
    except KrigingError:
        return
    ours = {"variance": found.covariance.variance, "length": found.covariance.lengths[0]}
    theirs = {"variance": noisy.covariance.variance, "length": noisy.covariance.lengths[0]}
    differs = any(not 1 / _FAR < theirs[name] / ours[name] < _FAR for name in ours)
    gain = noisy.log_likelihood - found.log_likelihood
    if gain < (_LIKELY if differs else _CERTAIN):
        return
    changes = " and ".join(
        f"the {name} about {theirs[name]:.3g} instead of {ours[name]:.4g}"
        for name in ours
        if name in free
    )
    better = "far better" if gain >= _CERTAIN else "better"
    closest = np.min(KDTree(data.points).query(data.points, [2])[0])
    yield (
        f"conditioning.fit: noise_std = {noisy.noise_std:.2g} fits the wells in {key} "
        f"{better} than {data.noise_std:g} (by {gain:.1f} in log "
        f"likelihood; the closest are {closest:.3g} apart), and makes {changes}. "
        'Add "noise_std" to fit.'
    )

"""Sobol' indices as ratios S = E y / E v of two telescoping sums over the same samples.

Here y is s or t of sampler.py. A term's part in S is its first-order influence (y − S v) / E v, so
errors, rates, the bias and sample counts follow as for a plain mean.
"""

from collections.abc import Mapping

import numpy as np

from mlmc_hpc.statistics.accumulator import DIFFERENCE, FINE
from mlmc_hpc.statistics.functionals.base import Accumulators, Functionals
from mlmc_hpc.statistics.functionals.replicated import PseudoValues
from mlmc_hpc.statistics.levels import Functional, Rows, degrees_of_freedom, total
from mlmc_hpc.statistics.moments import ROUNDING
from mlmc_hpc.statistics.terms import Telescope, Term

UNSEEN_EVENTS = 1.5  # as a standard error, so that the 95% bound is the rule of three
_LEAST_LEFT = 1 / 8  # of E v, once a replicate is left out


class SensitivityFunctionals(Functionals):
    def _statistic(
        self,
        name: str,
        source: Functional,
        accumulators: Accumulators,
        telescope: Telescope,
        thinning: Mapping[Term, float],
    ) -> Functional:
        statistic = self.requests.statistics[name]
        if statistic.kind != "sensitivity":
            return super()._statistic(name, source, accumulators, telescope, thinning)
        count, size = len(statistic.groups), int(np.prod(source.shape))
        # The sums are [v, each s, each t] by component, and the indices [component, group].
        components, groups = np.divmod(np.arange(size * count), count)
        numerators = size * (1 + groups + (count if statistic.total else 0)) + components
        channel = self.requests.channel_of(name)
        sums = {term: PseudoValues.of(each, channel) for term, each in accumulators.items()}
        terms, value = _ratio(
            {term: _columns(each, numerators) for term, each in sums.items()},
            {term: _columns(each, components) for term, each in sums.items()},
            telescope,
            rounding=(ROUNDING * total(source.terms, telescope)[components]) ** 2,
        )
        for term, rows in terms.items():
            # Replicates hide how heavy the tails of a square are, but those of the output show it.
            least = source.terms[term].difference.kurtosis[components] ** 2
            kurtosis = np.fmax(rows.difference.kurtosis, least)
            dof = np.minimum(rows.difference.dof, degrees_of_freedom(sums[term].samples, kurtosis))
            doubted = rows.difference._replace(kurtosis=kurtosis, dof=dof)
            terms[term] = rows._replace(difference=doubted)
        return Functional((*source.shape, count), terms, np.clip(value, 0, 1))


def _columns(sums: PseudoValues, columns: np.ndarray) -> PseudoValues:
    return sums._replace(offsets=sums.offsets[..., columns], values=sums.values[..., columns])


def _ratio(
    y: Mapping[Term, PseudoValues],
    v: Mapping[Term, PseudoValues],
    telescope: Telescope,
    rounding: np.ndarray,
) -> tuple[dict[Term, Rows], np.ndarray]:
    """The terms of S, and S itself. It is NaN where E v is no more than `rounding`."""
    weights = telescope.weights
    means = {term: each.mean(DIFFERENCE) for term, each in v.items()}
    # A few fine samples may take a sum of differences to zero or below.
    least = np.max([abs(means[term]) for term in weights], axis=0)
    variance = np.sum([w * means[term] for term, w in weights.items()], axis=0)
    varies, is_positive = least > rounding, variance > rounding
    scale = np.where(is_positive, variance, np.where(varies, least, np.inf))
    index = np.sum([w * y[term].mean(DIFFERENCE) for term, w in weights.items()], axis=0) / scale

    relative = {term: _scaled(each, scale) for term, each in v.items()}
    spreads = {term: each.rows().difference.variance for term, each in relative.items()}
    doubt = sum(w**2 * np.nan_to_num(spreads[t]) / v[t].samples for t, w in weights.items())
    doubt = np.where(is_positive, doubt, np.maximum(doubt, 1))
    terms = {}
    for term in y:
        rows = _influence(_scaled(y[term], scale), relative[term], index, term).rows()
        # If n samples make up E v, its relative variance `doubt` is about 1 / n. One more like them
        # could move S by as much, even where all n agree.
        unseen = UNSEEN_EVENTS**2 * doubt * spreads[term]
        own = rows.difference
        own = own._replace(
            variance=own.variance + unseen, sample_variance=own.sample_variance + unseen
        )
        terms[term] = Rows(own, rows.fine if term.is_pair else own, rows.coarse)
    return terms, np.where(varies, index, np.nan)


def _scaled(sums: PseudoValues, scale: np.ndarray) -> PseudoValues:
    return sums._replace(offsets=sums.offsets / scale, values=sums.values / scale)


def _influence(y: PseudoValues, v: PseudoValues, index: np.ndarray, term: Term) -> PseudoValues:
    """S + y − S v on each level, for y and v in units of E v.

    A replicate's deviation is divided by what is left of E v without it, as in the jackknife of the
    ratio itself. Otherwise one that makes up most of E v would seem to have no influence.
    """
    offsets, values, shares = y.offsets - index * v.offsets, y.values - index * v.values, y.shares
    offsets[FINE : FINE + len(term.levels)] += index
    offsets[DIFFERENCE] += 0 if term.is_pair else index
    if len(shares) == 1:
        return y._replace(offsets=offsets, values=values)
    mean, own = shares @ values, v.values[DIFFERENCE]
    left = 1 - (shares / (1 - shares))[:, None] * (own - shares @ own)
    deviations = (values - mean[:, None]) / np.maximum(left, _LEAST_LEFT)
    deviations -= (shares @ deviations)[:, None]
    return y._replace(offsets=offsets + mean, values=deviations)

"""The signs that a hierarchy is broken, or that its error estimates cannot be trusted."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from mlmc_hpc.estimators.bias import POOLED_LEVELS
from mlmc_hpc.layout import Layout
from mlmc_hpc.statistics.accumulator import COARSE, DIFFERENCE, FINE, Accumulator
from mlmc_hpc.statistics.levels import LevelStatistics
from mlmc_hpc.statistics.moments import ROUNDING, Moments
from mlmc_hpc.statistics.terms import Term

# In standard errors. Far out, since every level of every run is tested, and on few samples.
MEAN_ALARM, VARIANCE_ALARM = 4.5, 7
UNCOUPLED = 0.5  # a pair is loose if Var(fine − coarse) > this × (Var fine + Var coarse)
FAR_OFF = 0.05  # a level is unlike the next if Var(fine − coarse) > this × Var fine
HIGH_KURTOSIS = 100
ENOUGH_FOR_A_SPREAD = 8  # samples
_SOLVER_ERROR = 1e-9
_SAME_MEAN = "A partner must have exactly the mean"
_SAME_LAW = "For a statistic or a posterior, a partner must have exactly the law"


def beyond_rounding(accumulator: Accumulator) -> Moments:
    """A term's moments, without a spread that is only rounding for values of that size."""
    assert accumulator.reference
    size = abs(accumulator.reference.values[FINE]).max(axis=1)
    table = accumulator.moments.table.copy()
    table[1:, accumulator.moments.variance <= (ROUNDING * size) ** 2] = 0
    return Moments(accumulator.moments.count, table)


def telescoping(moments: Mapping[Term, Moments], term: Term) -> np.ndarray | None:
    """How far the partners' mean is from that of the level below, in standard errors."""
    if not (members := _two_views(moments, term)):
        return None
    partners, below = members
    variance = np.maximum(partners.variance, below.variance)
    if max(partners.count, below.count) < ENOUGH_FOR_A_SPREAD:
        # So few values may agree by chance, so the finest level with more has a say.
        known = (t for t, each in moments.items() if each.count >= ENOUGH_FOR_A_SPREAD)
        finest = max(known, key=lambda each: each.level, default=term)
        variance = np.maximum(variance, moments[finest][FINE].variance)
    size = abs(partners.mean) + abs(below.mean)
    # An output with a large offset is still checked.
    leeway = np.where(variance > 0, np.maximum(np.sqrt(variance) / 100, ROUNDING * size), np.inf)
    gap = np.maximum(abs(partners.mean - below.mean) - np.minimum(_SOLVER_ERROR * size, leeway), 0)
    with np.errstate(all="ignore"):
        score = gap / np.sqrt(variance * (1 / partners.count + 1 / below.count))
    return np.where((variance > 0) | (gap > _SOLVER_ERROR), score, 0)


def broken_laws(
    moments: Mapping[Term, Moments], layout: Layout, whole_law: Collection[str] = ()
) -> Iterator[str]:
    """A partner must have the mean of the level below, or the sum does not telescope.

    The outputs in `whole_law` enter statistics or weights, so their variances must agree too.
    """
    needs_law = np.zeros(layout.size, bool)
    for name in whole_law:
        needs_law[layout.places[name]] = True
    for term in sorted(moments):
        if (scores := telescoping(moments, term)) is None:
            continue
        (partners, below), level = _two_views(moments, term), term.level
        chance = 2 * np.log(len(scores))  # among many components, some stand out
        gaps = np.where(needs_law, _variance_gap(partners, below), 0)
        for name, score, alarm, values, rule in (
            ("mean", scores, MEAN_ALARM, (partners.mean, below.mean), _SAME_MEAN),
            ("variance", gaps, VARIANCE_ALARM, (partners.variance, below.variance), _SAME_LAW),
        ):
            if score[worst := int(np.argmax(score))] ** 2 > alarm**2 + chance:
                yield (
                    f"The coupling is broken: {layout.label(worst)} has the {name} "
                    f"{values[0][worst]:.6g} in the coarse partners of level {level}, but "
                    f"{values[1][worst]:.6g} on level {level - 1} itself. {rule} of the level "
                    "below, or the estimate is wrong."
                )
                return


def loose_pairs(moments: Mapping[Term, Moments], layout: Layout) -> Iterator[str]:
    """A warning if pairs are hardly correlated, on the finest level with the samples to tell."""
    judged = np.zeros(1, bool)
    for term in sorted((term for term in moments if term.is_pair), reverse=True):
        difference, fine, coarse = (moments[term][row] for row in (DIFFERENCE, FINE, COARSE))
        kurtosis = np.maximum(difference.kurtosis, fine.kurtosis)
        known = (fine.count >= 8 * kurtosis) | ((difference.variance == 0) & (fine.variance > 0))
        if_independent = fine.variance + coarse.variance
        loose = known & ~judged & (difference.variance > UNCOUPLED * if_independent)
        if loose.any():
            yield (
                f"On {term}, {layout.label(int(np.argmax(loose)))} and its coarse partner are "
                "hardly correlated, so the levels save nothing. Either the coupling is broken, and "
                "the two do not share their randomness, or even this level is too coarse."
            )
            return
        # Few samples do show that a pair is tight.
        judged = judged | known | (difference.variance < UNCOUPLED / 8 * if_independent)


def ignored_levels(moments: Mapping[Term, Moments], layout: Layout) -> Iterator[str]:
    """A warning if every difference of every output is zero, for a model without a last level."""
    pairs = [each for term, each in moments.items() if term.is_pair]
    if not pairs or any(each[DIFFERENCE].table.any() for each in pairs):
        return
    if (varies := np.any([each[FINE].variance > 0 for each in pairs], axis=0)).any():
        name = layout.label(int(np.argmax(varies)))
        yield (
            f"All level differences are exactly zero, though {name} varies: the model may ignore "
            "its level, and its bias would then go unseen. If it is exact, give it levels=1."
        )


def stalled_levels(moments: Mapping[Term, Moments], layout: Layout) -> Iterator[str]:
    """A warning if common differences vanish from some level on, in a model with no last level."""
    pairs = {term.level: each[DIFFERENCE] for term, each in moments.items() if term.is_pair}
    last = np.zeros(layout.size, int)  # by component, the finest level with a difference
    for level in sorted(pairs):
        last[pairs[level].table.any(axis=0)] = level
    for component, level in enumerate(last.tolist()):
        if level and max(pairs) >= level + POOLED_LEVELS:
            difference = pairs[level][component]
            if difference.mean**2 > difference.variance:
                yield (
                    f"The differences of {layout.label(component)} are exactly zero from level "
                    f"{level + 1} on, so no bias is stated for it. That is right if level {level} "
                    "is exact. If a finer level may differ again, set min_level to it."
                )
                return


def far_off(moments: Mapping[Term, Moments], levels: range) -> bool:
    """Whether any of these levels is unlike the next, and not merely no cheaper than it."""
    pairs = (Term.pair(level + 1) for level in levels)
    variances = (moments[term].variance for term in pairs if term in moments)
    return any(np.any(each[DIFFERENCE] > FAR_OFF * each[FINE]) for each in variances)


def heavy_tails(moments: Mapping[Term, Moments], layout: Layout) -> Iterator[str]:
    """A warning if a few samples make up a variance, which is then uncertain by over a fifth.

    A term with under a twentieth of the estimate's variance cannot move its error much.
    """
    parts = {term: each[DIFFERENCE].variance / each.count for term, each in moments.items()}
    for term, each in moments.items():
        matters = parts[term] > sum(parts.values()) / 20
        kurtosis = np.where(matters, np.nan_to_num(each[DIFFERENCE].kurtosis), 0)
        if kurtosis.max() > max(HIGH_KURTOSIS, each.count / 25):
            yield (
                f"On level {term.level}, {layout.label(int(kurtosis.argmax()))} has a kurtosis of "
                f"{kurtosis.max():,.0f}: a few of its {each.count:,} samples make up the variance, "
                "so the error estimate is itself uncertain."
            )
            return


def growing_means(statistics: LevelStatistics, errors: np.ndarray) -> Iterator[str]:
    """A warning if the last three pairs' means grow beyond their noise, to a size that matters."""
    top = max((term.level for term in statistics.terms if term.is_pair), default=0)
    last = [Term.pair(level) for level in range(max(top - 2, 1), top + 1)]
    if len(last) < 3 or not all(term in statistics.terms for term in last):
        return
    spreads = {term: statistics.terms[term].difference for term in last}
    sizes = np.array([abs(each.mean) for each in spreads.values()])
    noise = np.array([each.variance / statistics.efforts[t].samples for t, each in spreads.items()])
    clearly = np.diff(sizes, axis=0) > 3 * np.sqrt(noise[1:] + noise[:-1]) + sizes[:-1] / 10
    if (growing := clearly.all(axis=0) & (sizes[-1] > errors / 1000)).any():
        yield (
            f"The differences of {statistics.layout.label(int(np.argmax(growing)))} still grow on "
            f"level {top}, which is too coarse: the bias may be far larger than stated."
        )


def _two_views(moments: Mapping[Term, Moments], term: Term) -> tuple[Moments, ...]:
    """The moments of the level below a pair: as its partners, and in samples of its own."""
    if not (term.is_pair and term in moments):
        return ()
    below = dict.fromkeys([Term.pair(term.level - 1), Term.alone(term.level - 1)])
    own = sum((moments[each][FINE] for each in below if each in moments), Moments())
    return (moments[term][COARSE], own) if min(own.count, moments[term].count) > 1 else ()


def _variance_gap(first: Moments, second: Moments) -> np.ndarray:
    excess = np.maximum(np.maximum(first.kurtosis, second.kurtosis) - 1, 2)
    with np.errstate(all="ignore"):
        gap = abs(np.log(first.variance / second.variance))
        score = gap / np.sqrt(excess * (1 / first.count + 1 / second.count))
    resolved = np.minimum(first.variance, second.variance) > (_SOLVER_ERROR * first.mean) ** 2
    return np.where(resolved & (min(first.count, second.count) >= 10 * excess), score, 0)

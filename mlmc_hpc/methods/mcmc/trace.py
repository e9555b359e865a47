"""What is kept of the chains' history, in memory that does not grow with their length."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_hpc.statistics.moments import ROUNDING

# The series of a term. From TOP on come the states of its levels, from the finest one down.
# SHIFT is what rejections add to the estimate, and JUMP the squared change in the coarse proposal.
ESTIMATE, SHIFT, JUMP, TOP = range(4)
# Its components. The probe is a fixed random projection of the inputs, and shows directions that
# move too slowly to tell on the outputs yet.
OUTPUTS, MISFIT, PROBE = slice(None, -2), -2, -1
# Only outputs have a shift. Its other two places hold a pair's log weight Φ(ℓ − 1) − Φ(ℓ).
WEIGHT_OF_PROPOSAL, WEIGHT_OF_STATE = (SHIFT, MISFIT), (SHIFT, PROBE)

LEAST_BATCHES, BATCHES_IN_ALL = 16, 256
MOST_DRAWS, LEAST_DRAWS, NUMBERS_IN_DRAWS = 1024, 16, 2**20
FEWEST_DRAWS, MOST_NUMBERS_IN_DRAWS = 4, 2**22  # where even the least would be too many
MANY_OBSERVED, WATCHED_OF_MANY = 1024, 128
SETTLED = 0.2  # of a chain's variance: the squared gap of halves that are 5 times τ long


Columns = np.ndarray | slice  # of the components


def watched_components(outputs: int, observed: slice) -> np.ndarray | None:
    """Those whose history is kept by chain and batch. None stands for all."""
    if observed.stop - observed.start <= MANY_OBSERVED:
        return None
    # By the golden ratio, since even steps could all meet one column of a table.
    shares = np.sort(np.arange(WATCHED_OF_MANY) * (5**0.5 - 1) / 2 % 1)
    spread = observed.start + (shares * (observed.stop - observed.start)).astype(int)
    return np.r_[: observed.start, spread, observed.stop : outputs + 2]


class Grain(NamedTuple):
    """The steps in one batch and between two draws, both powers of two, and what each holds."""

    width: int
    stride: int
    summed: Columns = slice(None)
    drawn: Columns = slice(None)


class Stretch(NamedTuple):
    """Consecutive steps of a block of chains, in the form that a `Trace` keeps."""

    first_batch: int
    sums: np.ndarray
    first_draw: int
    draws: np.ndarray
    totals: np.ndarray | None
    estimates: np.ndarray | None

    @classmethod
    def of(cls, series: np.ndarray, centre: np.ndarray, start: int, grain: Grain) -> Stretch:
        """`series` is [step, chain, series, component], from the step `start` on."""
        (width, stride, summed, drawn), deviations = grain, series - centre
        edges = np.maximum(np.arange(-(start % width), len(series), width), 0)
        watched, totals, estimates = deviations[..., summed], None, None
        sums = np.stack([np.add.reduceat(power, edges) for power in (watched, watched**2)], 2)
        if watched.shape != deviations.shape:
            squares = np.einsum("tcsk,tcsk->sk", deviations, deviations)
            totals = np.stack([deviations.sum(axis=(0, 1)), squares])
            estimates = deviations[:, :, ESTIMATE].sum(axis=0)
        draws = series[-start % stride :: stride, :, TOP][..., drawn].swapaxes(0, 1).copy()
        first_draw = -(-start // stride)
        return cls(start // width, sums.swapaxes(0, 1), first_draw, draws, totals, estimates)


class Mixing(NamedTuple):
    """By [series, component]. The mean of n states has the variance `long_variance` / n."""

    mean: np.ndarray
    variance: np.ndarray
    long_variance: np.ndarray
    dof: np.ndarray  # of that
    r_hat: np.ndarray  # split; NaN for a constant

    @property
    def time(self) -> np.ndarray:
        """The integrated autocorrelation time; NaN for a constant."""
        return self.long_variance / np.where(np.isnan(self.r_hat), np.nan, self.variance)

    @property
    def proposal_correlation(self) -> np.ndarray:
        """By component, of a pair's successive coarse proposals; 0 for a constant."""
        variance = np.where(np.isnan(self.r_hat[TOP + 1]), np.nan, self.variance[TOP + 1])
        return np.asarray(np.nan_to_num(1 - self.mean[JUMP] / (2 * variance)))


@dataclass
class Trace:
    """`sums[chain, batch, k − 1]` is Σ (series − centre)^k over a batch.

    When the batches or the draws are full, their number halves. If only some components are
    `watched`, `totals[k − 1]` has those sums of all of them, over all chains and steps,
    and `estimates[chain]` has the first of those sums for the estimate.
    """

    centre: np.ndarray
    sums: np.ndarray
    draws: np.ndarray  # [chain, draw, component], of the finest level
    steps: int = 0
    width: int = 1
    stride: int = 1
    watched: np.ndarray | None = None
    totals: np.ndarray | None = None
    estimates: np.ndarray | None = None

    @classmethod
    def empty(
        cls,
        chains: int,
        centre: np.ndarray,
        watched: np.ndarray | None = None,
        draws_all: bool = True,
    ) -> Trace:
        """Unless it `draws_all`, the draws too have only the watched components."""
        batches = max(LEAST_BATCHES, BATCHES_IN_ALL // chains // 2 * 2)
        summed, totals, estimates = centre, None, None
        if watched is not None:
            summed, totals = centre[:, watched], np.zeros((2, *centre.shape))
            estimates = np.zeros((chains, centre.shape[1]))
        draws = np.zeros((chains, 0, (centre if draws_all else summed).shape[1]))
        sums = np.zeros((chains, batches, 2, *summed.shape))
        return cls(centre, sums, draws, watched=watched, totals=totals, estimates=estimates)

    @property
    def columns(self) -> Columns:
        """The watched components."""
        return slice(None) if self.watched is None else self.watched

    def grain(self, steps: int) -> Grain:
        """The one to record so many more steps with."""
        chains, _, components = self.draws.shape
        draws = min(max(NUMBERS_IN_DRAWS // (chains * components), LEAST_DRAWS), MOST_DRAWS)
        if self.watched is not None:
            draws = min(draws, max(MOST_NUMBERS_IN_DRAWS // (chains * components), FEWEST_DRAWS))
        last = max(self.steps + steps - 1, 0)
        width, stride = (1 << (last // most).bit_length() for most in (self.sums.shape[1], draws))
        drawn = slice(None) if components == self.centre.shape[1] else self.columns
        return Grain(width, stride, self.columns, drawn)

    @np.errstate(invalid="ignore", over="ignore")
    def extend(self, steps: int, blocks: list[tuple[slice, list[Stretch]]]) -> None:
        width, stride, *_ = self.grain(steps)
        while self.width < width:
            halves = self.sums[:, ::2] + self.sums[:, 1::2]
            self.sums = np.concatenate([halves, np.zeros_like(halves)], axis=1)
            self.width *= 2
        self.steps += steps
        kept = self.draws[:, :: stride // self.stride]
        room = -(-self.steps // stride) - kept.shape[1]
        self.draws, self.stride = np.pad(kept, ((0, 0), (0, room), (0, 0))), stride
        for chains, stretches in blocks:
            for batch, sums, draw, draws, totals, estimates in stretches:
                self.sums[chains, batch : batch + sums.shape[1]] += sums
                self.draws[chains, draw : draw + draws.shape[1]] = draws
                if totals is not None and self.totals is not None and self.estimates is not None:
                    self.totals += totals
                    self.estimates[chains] += estimates

    def neighbour_times(self) -> np.ndarray:
        """The draws' autocorrelation times, if their correlation falls geometrically."""
        jumps = np.mean(np.diff(self.draws, axis=1) ** 2, axis=(0, 1))
        with np.errstate(all="ignore"):
            return self.stride * (4 * self.draws.var(axis=(0, 1)) / jumps - 1)

    @np.errstate(invalid="ignore", over="ignore")
    def settled_apart(self) -> np.ndarray:
        """By [series, component], whether the chains seem to lie in separate modes.

        The two halves of a chain then agree to well within its spread, while the chains lie
        further apart than that spread. A chain that is merely slow drifts by as much as it spreads.
        """
        whole = self.sums[:, : self.steps // self.width // 2 * 2] / self.width
        if whole.shape[1] < 4:
            return np.zeros(self.centre.shape, bool)
        early, late = (half.mean(axis=1) for half in np.split(whole, 2, axis=1))
        mean, square = (early + late).swapaxes(0, 1) / 2
        within, drift = np.mean([square - mean**2, (late - early)[:, 0] ** 2], axis=1)
        apart = np.zeros(self.centre.shape, bool)
        apart[:, self.columns] = (drift < SETTLED * within) & (within < mean.var(axis=0))
        return np.asarray(apart & np.isfinite(self.mixing().r_hat))

    @np.errstate(invalid="ignore", over="ignore")  # a chain may start where the model fails
    def mixing(self, turns: int = 1) -> Mixing:
        """All but the mean and the variance come from an even number of whole batches.

        With lanes, steps that are `turns` apart are more alike than neighbours. No shorter batches
        serve the errors then, since the sum of their autocovariances would stop before that lag.
        """
        totals = self.sums.sum(axis=(0, 1)) if self.totals is None else self.totals
        first, second = totals / (len(self.sums) * self.steps)
        variance, mean = np.maximum(second - first**2, 0), self.centre + first
        whole = self.sums[:, : self.steps // self.width // 2 * 2] / self.width
        if whole.shape[1] < 4:
            return Mixing(mean, variance, *np.full((3, *mean.shape), np.nan))
        merged = min(max(turns // self.width, 1), whole.shape[1] // 2)
        means = whole[:, : whole.shape[1] // (2 * merged) * 2 * merged, 0]
        means = means.reshape(len(means), -1, merged, *means.shape[2:]).mean(axis=2)
        long_variance, dof = _long_variance(means)
        long_variance, r_hat = merged * self.width * long_variance, _split_r_hat(whole, self.width)
        varies = variance > ROUNDING**2 * mean**2 + ROUNDING * second
        if self.estimates is not None:
            scale = np.where(varies, variance, np.nan)[:, self.columns]
            times = np.nan_to_num(self._for_all(long_variance / scale, np.fmax), nan=1)
            long_variance = np.where(varies, times * variance, 0)
            between = self.estimates.var(axis=0, ddof=1) / self.steps
            between[self.columns] = 0  # they have had this test
            long_variance[ESTIMATE] = _unless_apart(long_variance[ESTIMATE], between, len(whole))
            dof, r_hat = self._for_all(dof, np.fmin), self._for_all(r_hat + 0 * scale, np.fmax)
        return Mixing(mean, variance, long_variance, dof, np.where(varies, r_hat, np.nan))

    def _for_all(self, watched: np.ndarray, worst: np.ufunc) -> np.ndarray:
        """The others get a series' worst value, less a little so that no message names them."""
        borrowed = np.nextafter(worst.reduce(watched, axis=1, keepdims=True), 0)
        found = np.repeat(borrowed, self.centre.shape[1], axis=1)
        found[:, self.columns] = watched
        return found


def _long_variance(means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of batch means [chain, batch, ...], with its degrees of freedom.

    It is the sum of their autocovariances over Geyer's initial positive sequence, or what the
    spread between the chains says, if that is larger by more than chance.
    """
    chains, batches = means.shape[:2]
    deviations = means - means.mean(axis=(0, 1))
    lags = [
        np.einsum("cb...,cb...->...", deviations[:, lag:], deviations[:, : batches - lag])
        for lag in range(batches)
    ]
    covariances = np.array(lags) / (chains * batches)
    pairs = covariances[::2] + covariances[1::2]
    positive = np.logical_and.accumulate(pairs > 0)
    dof = chains * batches / np.clip(4 * positive.sum(axis=0) - 1, 1, batches) - 1
    within = (2 * pairs.sum(axis=0, where=positive) - covariances[0]) * (1 + 1 / dof)
    between = batches * deviations.mean(axis=1).var(axis=0, ddof=1)
    return _unless_apart(within, between, chains), dof


def _unless_apart(within: np.ndarray, between: np.ndarray, chains: int) -> np.ndarray:
    return np.where(between > within * (1 + 2 * (2 / (chains - 1)) ** 0.5), between, within)


def _split_r_hat(powers: np.ndarray, width: int) -> np.ndarray:
    """Gelman and Rubin's, from the means of powers [chain, batch, power, ...]."""
    steps = powers.shape[1] // 2 * width
    first, second = powers.reshape(2 * len(powers), -1, *powers.shape[2:]).mean(1).swapaxes(0, 1)
    within = np.maximum(second - first**2, 0).mean(axis=0) * steps / (steps - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 - 1 / steps + first.var(axis=0, ddof=1) / within)

"""What a result says of a posterior besides its estimates."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from mlmc_hpc.layout import Layout
from mlmc_hpc.methods.mcmc.run_state import ChainRunState
from mlmc_hpc.methods.mcmc.state import subchain_lengths
from mlmc_hpc.methods.mcmc.tasks import ACCEPTED, FAILED, PROPOSED, Phase
from mlmc_hpc.methods.mcmc.term_chains import TermChains
from mlmc_hpc.methods.mcmc.trace import OUTPUTS, TOP
from mlmc_hpc.results.result import ChainSummary, Laplace, Result, Value, by_name
from mlmc_hpc.statistics.terms import Term, finest_of


def chain_summaries(run: ChainRunState) -> list[ChainSummary]:
    """One for each level in the estimate, with the levels of delayed acceptance."""
    found = []
    for term in run.telescope.weights:
        if (term_chains := run.chains_by_term.get(term)) and run.layout:
            levels = list(_levels(run, term_chains, run.layout))
            found += levels if run.scheme.is_delayed(term) else levels[-1:]
    return found


def extreme(function: np.ufunc, by_name: Mapping[str, Value]) -> float:
    return float(function.reduce(np.concatenate([*map(np.ravel, by_name.values())])))


def _levels(run: ChainRunState, term_chains: TermChains, layout: Layout) -> Iterator[ChainSummary]:
    trace, counts = term_chains.trace, term_chains.counts
    if not trace or len(counts) != len(term_chains.levels):
        return
    mixing = trace.mixing(term_chains.levels[-1].turns) if trace.steps else None
    chains = len(trace.sums)
    steps = trace.steps if term_chains.phase == Phase.SAMPLE else 0
    for depth, (chain, count) in enumerate(zip(term_chains.levels, counts.tolist(), strict=True)):
        series, unknown = TOP + len(counts) - 1 - depth, np.full(trace.centre.shape[1], np.nan)
        time, r_hat = (mixing.time[series], mixing.r_hat[series]) if mixing else (unknown, unknown)
        yield ChainSummary(
            level=chain.level,
            chains=chains,
            steps=steps,
            burn_in=term_chains.burn_in + trace.steps - steps,
            subsampling=subchain_lengths(term_chains.levels)[depth],
            step_size=float(np.median(chain.step_size)),
            subspace=sum(
                len(e.subspace.basis) for e in term_chains.levels[: depth + 1] if e.subspace
            ),
            proposals=count[PROPOSED],
            failed=count[FAILED],
            acceptance=count[ACCEPTED] / count[PROPOSED] if count[PROPOSED] else np.nan,
            autocorrelation_time=by_name(layout, time[OUTPUTS]),
            effective_samples=by_name(layout, chains * steps / time[OUTPUTS]),
            r_hat=by_name(layout, r_hat[OUTPUTS]),
        )


def with_finest_chains(
    result: Result,
    chains_by_term: Mapping[Term, TermChains],
    terms: Iterable[Term],
    layout: Layout | None,
) -> Result:
    """Adds the draws and Laplace's approximation, which the result's JSON does not hold in full."""
    if not (layout and (top := chains_by_term.get(finest_of(terms)))):
        return result
    return replace(result, draws=_draws(top, layout), laplace=_laplace(top, layout))


def _draws(term_chains: TermChains, layout: Layout) -> dict[str, np.ndarray]:
    if not (term_chains.trace and term_chains.trace.steps and term_chains.phase == Phase.SAMPLE):
        return {}
    draws = term_chains.trace.draws
    return {
        name: draws[..., place].reshape(*draws.shape[:2], *layout.shapes[name])
        for name, place in layout.places.items()
    }


def _laplace(term_chains: TermChains, layout: Layout) -> Laplace | None:
    if not (mode := term_chains.mode):
        return None
    return Laplace(
        level=term_chains.term.level,
        converged=mode.settled,
        log_evidence=mode.log_evidence,
        outputs=by_name(layout, mode.values),
        variances=mode.gaussian.variances,
        inputs=mode.x,
        directions=mode.gaussian.basis,
    )

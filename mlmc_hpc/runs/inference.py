"""What a result says of a posterior besides its estimates."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from mlmc_hpc.mcmc.ensemble import Ensemble
from mlmc_hpc.mcmc.ledger import ChainLedger
from mlmc_hpc.mcmc.legs import ACCEPTED, FAILED, PROPOSED
from mlmc_hpc.mcmc.trace import OUTPUTS, TOP
from mlmc_hpc.runs.result import ChainResult, Laplace, Result, by_name
from mlmc_hpc.statistics.layout import Layout


def chain_results(ledger: ChainLedger) -> list[ChainResult]:
    """One for each level in the estimate, with the rungs of delayed acceptance."""
    found = []
    for term in ledger.telescope.weights:
        if (ensemble := ledger.ensembles.get(term)) and ledger.layout:
            rungs = list(_rungs(ledger, ensemble, ledger.layout))
            found += rungs if ledger.scheme.is_delayed(term) else rungs[-1:]
    return found


def _rungs(ledger: ChainLedger, ensemble: Ensemble, layout: Layout) -> Iterator[ChainResult]:
    trace, counts = ensemble.trace, ensemble.counts
    if not trace or len(counts) != len(ensemble.rungs):
        return
    mixing, chains = trace.mixing() if trace.steps else None, len(trace.sums)
    steps = trace.steps * (ensemble.purpose == "sample")
    for depth, (rung, count) in enumerate(zip(ensemble.rungs, counts.tolist(), strict=True)):
        series, unknown = TOP + len(counts) - 1 - depth, np.full(trace.centre.shape[1], np.nan)
        time, r_hat = (mixing.time[series], mixing.r_hat[series]) if mixing else (unknown, unknown)
        yield ChainResult(
            level=rung.level,
            chains=chains,
            steps=steps,
            burn_in=ensemble.burn_in + trace.steps - steps,
            subsampling=rung.subsampling,
            step_size=float(np.median(rung.step_size)),
            subspace=sum(len(e.subspace.basis) for e in ensemble.rungs[: depth + 1] if e.subspace),
            proposals=count[PROPOSED],
            failed=count[FAILED],
            acceptance=count[ACCEPTED] / count[PROPOSED] if count[PROPOSED] else np.nan,
            autocorrelation_time=by_name(layout, time[OUTPUTS]),
            effective_samples=by_name(layout, chains * steps / time[OUTPUTS]),
            r_hat=by_name(layout, r_hat[OUTPUTS]),
        )


def with_finest_chains(
    result: Result, ensembles: Mapping[int, Ensemble], terms: Iterable[int], layout: Layout | None
) -> Result:
    """Adds the draws and Laplace's approximation, which the result's JSON does not hold in full."""
    if not (layout and (top := ensembles.get(max(terms, key=abs)))):
        return result
    return replace(result, draws=_draws(top, layout), laplace=_laplace(top, layout))


def _draws(ensemble: Ensemble, layout: Layout) -> dict[str, np.ndarray]:
    if not (ensemble.trace and ensemble.trace.steps and ensemble.purpose == "sample"):
        return {}
    draws = ensemble.trace.draws
    return {
        name: draws[..., place].reshape(*draws.shape[:2], *layout.shapes[name])
        for name, place in layout.places.items()
    }


def _laplace(ensemble: Ensemble, layout: Layout) -> Laplace | None:
    if not (mode := ensemble.mode):
        return None
    return Laplace(
        level=abs(ensemble.term),
        converged=mode.settled,
        log_evidence=mode.log_evidence,
        outputs=by_name(layout, mode.values),
        variances=mode.gaussian.variances,
        inputs=mode.x,
        directions=mode.gaussian.basis,
    )

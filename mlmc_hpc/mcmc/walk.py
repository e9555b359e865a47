"""Running one leg, on a group's ranks."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.mcmc.chain import Chain
from mlmc_hpc.mcmc.ladder import chains_of, nesting_of
from mlmc_hpc.mcmc.laplace import find_mode
from mlmc_hpc.mcmc.legs import Leg, Log
from mlmc_hpc.mcmc.recorder import Recorder
from mlmc_hpc.mcmc.state import Rung, Scheme, State
from mlmc_hpc.mcmc.subspace import Linearisation
from mlmc_hpc.mcmc.target import Forward
from mlmc_hpc.statistics.requests import Requests

# The Hessian is averaged over as many chains as give so many rows, each of which takes a solve.
HESSIAN_ROWS, FINE_HESSIAN_ROWS, HESSIAN_NUMBERS = 2048, 512, 2**25
_SAME_VALUE = 1e-6  # relative; leaves room for solver tolerances


def walk(
    scheme: Scheme,
    requests: Requests,
    leg: Leg,
    forwards: Sequence[Forward],
    cancelled: Callable[[], bool],
) -> Log | None:
    """None if it was cancelled."""
    if leg.purpose == "verify":
        return Log([], np.zeros(0), changed=any(map(_has_changed, leg.rungs, forwards)))
    with np.errstate(invalid="ignore", over="ignore"):
        chains, began = chains_of(scheme, leg, forwards), time.perf_counter()
        log, before = Log([], np.zeros(0)), [chain.steps for chain in chains]
        if leg.purpose == "linearise":
            log.linearisations = [_linearised(chain, leg.chains.start) for chain in chains]
            log.whiteners = [None, *(chain.target.misfit.whitener for chain in chains[1:])]
            log.observed = forwards[0].observed
        elif leg.purpose == "optimise":
            top = chains[-1]
            best = np.argmin(top.state.misfit + (top.state.x**2).sum(axis=1) / 2)
            log.mode = find_mode(top.target, top.state.x[best])
        elif leg.purpose == "tune" and scheme.fits_errors(leg.term):
            log.errors = [_watch_errors(chain) for chain in chains]

        recorder = Recorder(leg, chains, requests, log)
        for _ in range(leg.steps):
            recorder.step()
            if cancelled():
                return None
        recorder.flush()
    for rung, chain in zip(leg.rungs, chains, strict=True):
        log.rungs.append(
            replace(
                rung,
                state=chain.state,
                steps=chain.steps,
                step_size=chain.step_size,
                subspace=None,
                error=[],
            )
        )
    log.counts = np.array(
        [
            [(chain.steps - steps) * len(chain.step_size), chain.accepted, chain.failed]
            for chain, steps in zip(chains, before, strict=True)
        ]
    )
    log.seconds = time.perf_counter() - began
    return log


def _has_changed(rung: Rung, forward: Forward) -> bool:
    """Where the model failed, it may well have been mended."""
    if not rung.state:
        return False
    if rung.state.x.shape[1] != forward.inputs:
        return True
    solved = np.isfinite(rung.state.misfit)
    if not (solved.any() and (stored := rung.block(solved).state)):
        return False
    fresh = forward(stored.x)
    fresh_arrays = [fresh.values, *fresh.fields.values()]
    return any(
        old.shape != new.shape
        or np.any(abs(old - new) > _SAME_VALUE * (abs(old) + 1e-3 * abs(old).max()))
        for old, new in zip([stored.values, *stored.fields.values()], fresh_arrays, strict=False)
    )


def _linearised(chain: Chain, first: int) -> Linearisation:
    """At the states of the leading chains. A rung with no inputs of its own needs none."""
    target, state, forward = chain.target, chain.state, chain.target.forward
    observed = forward.observed.stop - forward.observed.start
    most = min(
        FINE_HESSIAN_ROWS if chain.below else HESSIAN_ROWS, HESSIAN_NUMBERS // forward.inputs
    )
    x = state.x[: max(max(most // observed, 1) - first, 0)]
    if not len(x) or (state.coarse and state.coarse.x.shape == state.x.shape):
        return Linearisation(np.zeros((0, observed, forward.inputs)), np.zeros((0, observed)))
    rows, targets = target.linearised(x)
    if not (state.coarse and (nesting := nesting_of(target, chain.below))):
        return Linearisation(rows, targets)
    # The level below knows the effect of its own inputs better than any linearisation does.
    own = nesting.joined(rows.reshape(-1, forward.inputs)).reshape(rows.shape)
    coarse = state.coarse.values[: len(x), forward.observed] @ target.misfit.whitener.T
    return Linearisation(own, targets - np.einsum("pki,pi->pk", rows - own, x) + coarse)


def _watch_errors(chain: Chain) -> np.ndarray:
    observed = chain.target.forward.observed
    products = np.zeros((1 + observed.stop - observed.start,) * 2)

    def watch(proposed: State) -> None:
        assert proposed.coarse
        errors = (proposed.values - proposed.coarse.values)[:, observed]
        errors = errors[np.isfinite(proposed.misfit + proposed.coarse.misfit)]
        rows = np.column_stack([np.ones(len(errors)), errors])
        products[...] += rows.T @ rows

    chain.watch = watch if chain.below else None
    return products

"""Running one task, on a group's ranks."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.methods.mcmc.assembly import chains_of, lanes_of, nesting_of
from mlmc_hpc.methods.mcmc.chain import Chain
from mlmc_hpc.methods.mcmc.forward import Forward
from mlmc_hpc.methods.mcmc.laplace import find_mode
from mlmc_hpc.methods.mcmc.recorder import Recorder
from mlmc_hpc.methods.mcmc.scheme import Scheme
from mlmc_hpc.methods.mcmc.state import LevelChain, State, combine
from mlmc_hpc.methods.mcmc.subspace import Linearisation
from mlmc_hpc.methods.mcmc.tasks import ChainResult, ChainTask, Phase
from mlmc_hpc.statistics.requests import Requests

# The Hessian is averaged over as many chains as give so many rows, each of which takes a solve.
HESSIAN_ROWS, FINE_HESSIAN_ROWS, HESSIAN_NUMBERS = 2048, 512, 2**25
_SAME_VALUE = 1e-6  # relative; leaves room for solver tolerances


def run_task(
    scheme: Scheme,
    requests: Requests,
    task: ChainTask,
    forwards: Sequence[Forward],
    cancelled: Callable[[], bool],
) -> ChainResult | None:
    """None if it was cancelled."""
    if task.phase == Phase.VERIFY:
        return ChainResult([], np.zeros(0), changed=any(map(_has_changed, task.levels, forwards)))
    with np.errstate(invalid="ignore", over="ignore"):
        chains, began = chains_of(scheme, task, forwards), time.perf_counter()
        result, before = ChainResult([], np.zeros(0)), [chain.steps for chain in chains]
        result.observed = forwards[0].observed
        if task.phase == Phase.LINEARISE:
            result.linearisations = [_linearised(chain, task.chains.start) for chain in chains]
            result.whiteners = [None, *(chain.target.misfit.whitener for chain in chains[1:])]
        elif task.phase == Phase.OPTIMISE:
            top = chains[-1]
            best = np.argmin(top.state.misfit + (top.state.x**2).sum(axis=1) / 2)
            result.mode = find_mode(top.target, top.state.x[best])
        elif task.phase == Phase.TUNE and scheme.fits_errors(task.term):
            result.errors = [_watch_errors(chain) for chain in chains]

        lanes, recorder = lanes_of(task, chains), Recorder(task, chains, requests, result)
        for _ in range(task.steps):
            recorder.step()
            if cancelled():
                return None
        recorder.flush()
    for stored, chain in zip(task.levels, chains, strict=True):
        moved = replace(stored, state=chain.state, steps=chain.steps, step_size=chain.step_size)
        result.levels.append(replace(moved, subspace=None, error=[]))
    result.levels[-1] = replace(result.levels[-1], lanes=lanes.states if lanes else None)
    result.counts = np.array(
        [
            [(chain.steps - steps) * len(chain.step_size), chain.accepted, chain.failed]
            for chain, steps in zip(chains, before, strict=True)
        ]
    )
    result.seconds = time.perf_counter() - began
    return result


def _has_changed(stored: LevelChain, forward: Forward) -> bool:
    """Where the model failed, it may well have been mended."""
    if not stored.state:
        return False
    if stored.state.x.shape[1] != forward.inputs:
        return True
    solved = np.isfinite(stored.state.misfit)
    if not solved.any():
        return False
    state = combine(lambda array: array[solved], stored.state)
    fresh = forward(state.x)
    fresh_arrays = [fresh.values, *fresh.fields.values()]
    return any(
        old.shape != new.shape
        or np.any(abs(old - new) > _SAME_VALUE * (abs(old) + 1e-3 * abs(old).max()))
        for old, new in zip([state.values, *state.fields.values()], fresh_arrays, strict=False)
    )


def _linearised(chain: Chain, first: int) -> Linearisation:
    """At the states of the leading chains. A level with no inputs of its own needs none."""
    target, state, forward = chain.target, chain.state, chain.target.forward
    observed = forward.observed.stop - forward.observed.start
    wanted = FINE_HESSIAN_ROWS if chain.below else HESSIAN_ROWS
    most = min(wanted, HESSIAN_NUMBERS // forward.inputs)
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

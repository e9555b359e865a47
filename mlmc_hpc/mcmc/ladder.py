"""Setting up the chains of a leg, from its stored rungs."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.mcmc.chain import Chain, Noise, Tuning
from mlmc_hpc.mcmc.legs import Leg
from mlmc_hpc.mcmc.proposals import (
    CrankNicolson,
    Informed,
    Langevin,
    Nesting,
    Proposal,
    RandomWalk,
    Refining,
)
from mlmc_hpc.mcmc.state import Rung, Scheme, State
from mlmc_hpc.mcmc.target import Forward, Target
from mlmc_hpc.noise import sample_inputs

TUNINGS = {
    "pcn": Tuning(0.25, 1e-9, 1),
    "random_walk": Tuning(0.25, 1e-9, 4),
    "langevin": Tuning(0.57, 1e-9, 1),
    "dili": Tuning(0.3, 1e-9, 1),
}
# Above the base, rejections may be the coarse proposal's fault, which no smaller step would mend.
FINE_TUNING = Tuning(0.1, 0.5, 1)
_NORMALS_AHEAD = 2**14


def chains_of(scheme: Scheme, leg: Leg, forwards: Sequence[Forward]) -> list[Chain]:
    """By rung."""
    targets, chains, delayed = (
        _targets(scheme, leg, forwards),
        list[Chain](),
        scheme.is_delayed(leg.term),
    )
    for depth, (rung, target) in enumerate(zip(leg.rungs, targets, strict=True)):
        below = chains[-1] if chains else None
        noise, nesting = (
            _noise(scheme, leg, rung.level, target.forward.inputs),
            nesting_of(target, below),
        )
        if rung.state:
            state = _reweighed(rung.state, targets[: depth + 1])
        elif below and nesting:  # from the prior, but for what the chain below has found
            state = target(nesting.joined(noise(0)[0], below.state.x), below.state)
        else:
            state = target(_first_inputs(noise(0)[0], scheme.start))
        proposal = _proposal(scheme, rung, target.forward, nesting)
        chains.append(Chain(replace(rung, state=state), target, proposal, noise, below, delayed))

    tuned = leg.start
    for chain, rung in zip(chains[::-1], leg.rungs[::-1], strict=True):
        if leg.purpose == "tune" and (chain.below or not scheme.step_size):
            chain.tuning = FINE_TUNING if chain.below else TUNINGS[scheme.proposal]
        chain.tuned, tuned = tuned, tuned * rung.subsampling
    return chains


def _first_inputs(prior: np.ndarray, start: Sequence[float]) -> np.ndarray:
    x = prior.copy()
    x[:, : None if len(start) == 1 else len(start)] = start[: x.shape[1]]
    return x


def _targets(scheme: Scheme, leg: Leg, forwards: Sequence[Forward]) -> list[Target]:
    """With an error model, a level is corrected by the errors of all the levels above it."""
    targets = []
    for depth, (rung, forward) in enumerate(zip(leg.rungs, forwards, strict=True)):
        errors = [each.error for each in leg.rungs[depth + 1 :] if each.error]
        errors += leg.finer_errors
        misfit = scheme.likelihood.on(
            rung.level, *(np.sum(e, 0) for e in zip(*errors, strict=True))
        )
        targets.append(Target(forward, misfit, scheme.proposal == "langevin" and not depth))
    return targets


def _proposal(scheme: Scheme, rung: Rung, forward: Forward, nesting: Nesting | None) -> Proposal:
    own = Informed(rung.subspace, forward.observed) if rung.subspace else CrankNicolson()
    if nesting:
        return Refining(own, nesting)
    others: dict[str, Proposal] = {"random_walk": RandomWalk(), "langevin": Langevin()}
    return others.get(scheme.proposal, own)


def nesting_of(target: Target, below: Chain | None) -> Nesting | None:
    return Nesting(target.forward.coarsening(below.target.forward.inputs)) if below else None


def _noise(scheme: Scheme, leg: Leg, level: int, inputs: int) -> Noise:
    """(seed, term, level, step, chain) names the noise, as an index names a sample."""
    stream, chains = ((level + 1) << 32) + leg.term, scheme.chains_of(leg.term)

    width = leg.chains.stop - leg.chains.start
    # The steps of all chains together lie side by side, so several can be drawn at once.
    ahead = max(_NORMALS_AHEAD // (width * (inputs + 4)), 1) if width == chains else 1

    @functools.lru_cache(1)
    def drawn(block: int) -> tuple[np.ndarray, np.ndarray]:
        start = block * ahead * chains + leg.chains.start
        normals = sample_inputs(scheme.seed, stream, start, start + ahead * width, inputs + 4)
        normals = normals.reshape(ahead, width, -1)
        # Half the squared length of two normals is exponential.
        return normals[..., :-4], (normals[..., -4::2] ** 2 + normals[..., -3::2] ** 2) / 2

    def noise(step: int) -> tuple[np.ndarray, np.ndarray]:
        normals, exponentials = drawn(step // ahead)
        return normals[step % ahead], exponentials[step % ahead]

    return noise


def _reweighed(state: State, targets: Sequence[Target]) -> State:
    return targets[-1].reweighed(state, state.coarse and _reweighed(state.coarse, targets[:-1]))

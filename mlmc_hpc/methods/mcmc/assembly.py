"""Setting up the chains of a task, from its stored levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlmc_hpc.methods.mcmc.chain import Chain, Subchain
from mlmc_hpc.methods.mcmc.forward import Forward
from mlmc_hpc.methods.mcmc.lanes import Lanes
from mlmc_hpc.methods.mcmc.proposals.base import Proposal
from mlmc_hpc.methods.mcmc.proposals.dili import Informed
from mlmc_hpc.methods.mcmc.proposals.pcn import CrankNicolson
from mlmc_hpc.methods.mcmc.proposals.refining import Nesting, Refining
from mlmc_hpc.methods.mcmc.scheme import Scheme
from mlmc_hpc.methods.mcmc.state import LevelChain, State, subchain_lengths
from mlmc_hpc.methods.mcmc.step_noise import StepNoise
from mlmc_hpc.methods.mcmc.target import Target
from mlmc_hpc.methods.mcmc.tasks import ChainTask, Phase


def chains_of(scheme: Scheme, task: ChainTask, forwards: Sequence[Forward]) -> list[Chain]:
    """By level."""
    targets, lengths = _targets(scheme, task, forwards), subchain_lengths(task.levels)
    chains: list[Chain] = []
    for depth, (stored, target) in enumerate(zip(task.levels, targets, strict=True)):
        below = chains[-1] if chains else None
        stream, count = ((stored.level + 1) << 32) + task.term.stream, scheme.chains_of(task.term)
        noise = StepNoise(scheme.seed, stream, count, task.chains, target.forward.inputs)
        nesting = nesting_of(target, below)
        if stored.state:
            state = _reweighed(stored.state, targets[: depth + 1])
        elif below and nesting:  # from the prior, but for what the chain below has found
            state = target(nesting.joined(noise(0)[0], below.state.x), below.state)
        else:
            state = target(_first_inputs(noise(0)[0], scheme.start))
        proposal = _proposal(scheme, stored, target.forward, nesting)
        subchain = _subchain(scheme, task, depth), lengths[depth]
        chains.append(
            Chain(replace(stored, state=state), target, proposal, noise, below, *subchain)
        )

    # Lanes share their step sizes, which therefore stay as their own burn-in left them.
    tuned, adapting = task.start, chains[-1:] if task.levels[-1].lanes else chains
    for chain, length in zip(adapting[::-1], lengths[::-1], strict=False):
        if task.phase == Phase.TUNE and (chain.below or not scheme.step_size):
            chain.tuning = Refining.tuning if chain.below else scheme.proposal.tuning
        chain.tuned, tuned = tuned, tuned * length
    return chains


def lanes_of(task: ChainTask, chains: Sequence[Chain]) -> Lanes | None:
    """If the finest level has lanes, its chain takes its proposals from them."""
    top = task.levels[-1]
    if not top.lanes:
        return None
    lanes = Lanes(chains[:-1], top.lanes, top.subsampling, task.steps)
    chains[-1].take_turn = lanes.take_turn
    return lanes


def _subchain(scheme: Scheme, task: ChainTask, depth: int) -> Subchain:
    """A pair needs a free chain only for its coarse member, and restarts make that one exact."""
    if scheme.is_delayed(task.term):
        return Subchain.RANDOMISED
    is_inner = depth < len(task.levels) - 1
    return Subchain.RESTARTED if is_inner and task.levels[depth].subchain else Subchain.CONTINUED


def _first_inputs(prior: np.ndarray, start: Sequence[float]) -> np.ndarray:
    x = prior.copy()
    x[:, : None if len(start) == 1 else len(start)] = start[: x.shape[1]]
    return x


def _targets(scheme: Scheme, task: ChainTask, forwards: Sequence[Forward]) -> list[Target]:
    """With an error model, a level is corrected by the errors of all the levels above it."""
    targets = []
    for depth, (stored, forward) in enumerate(zip(task.levels, forwards, strict=True)):
        errors = [each.error for each in task.levels[depth + 1 :] if each.error]
        errors += task.finer_errors
        mean_and_covariance = (np.sum(each, 0) for each in zip(*errors, strict=True))
        misfit = scheme.likelihood.on(stored.level, *mean_and_covariance)
        targets.append(Target(forward, misfit, scheme.proposal.needs_gradient and not depth))
    return targets


def _proposal(
    scheme: Scheme, stored: LevelChain, forward: Forward, nesting: Nesting | None
) -> Proposal:
    own = Informed(stored.subspace, forward.observed) if stored.subspace else CrankNicolson()
    if nesting:
        return Refining(own, nesting)
    return own if scheme.proposal.needs_subspace else scheme.proposal()


def nesting_of(target: Target, below: Chain | None) -> Nesting | None:
    return Nesting(target.forward.coarsening(below.target.forward.inputs)) if below else None


def _reweighed(state: State, targets: Sequence[Target]) -> State:
    return targets[-1].reweighed(state, state.coarse and _reweighed(state.coarse, targets[:-1]))

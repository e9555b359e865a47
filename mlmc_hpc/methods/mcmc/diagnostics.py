"""What went wrong with Markov chains, and what would help that has not been tried."""

from collections.abc import Iterator

import numpy as np

from mlmc_hpc.estimators.base import Assessment
from mlmc_hpc.inference.keys import MOST_IN_A_MATRIX
from mlmc_hpc.methods.mcmc.run_state import AGREED, ChainRunState
from mlmc_hpc.methods.mcmc.scheme import Scheme
from mlmc_hpc.methods.mcmc.state import free_subsampling
from mlmc_hpc.methods.mcmc.tasks import ACCEPTED, FAILED, PROPOSED
from mlmc_hpc.methods.mcmc.term_chains import TermChains
from mlmc_hpc.methods.mcmc.trace import MISFIT, OUTPUTS, PROBE, TOP
from mlmc_hpc.methods.telescoping.diagnostics import Diagnostics
from mlmc_hpc.model import COUPLING
from mlmc_hpc.statistics.levels import LevelStatistics
from mlmc_hpc.statistics.terms import Term, from_coarsest

RARE_ACCEPTANCE = 0.1
_FEW = 0.25  # an acceptance at which a missing coarsening may be the cause
_WITHOUT_LANES = 3  # the factor on the subsampling that leaves about the same bias
_MONITORS = {MISFIT: "the misfit", PROBE: "a projection of the inputs"}
_FIX_THE_LEVEL = "They only tell the bias: choose the level yourself, with samples = [0, 0, N]."


class ChainDiagnostics(Diagnostics):
    run: ChainRunState

    def faults(self, statistics: LevelStatistics, found: Assessment) -> Iterator[str]:
        return _disagreements(self.run)

    def doubts(self, statistics: LevelStatistics, found: Assessment) -> Iterator[str]:
        yield from self.poor_fit(statistics, found, is_settled=not self.run.disagreeing())
        yield from _chain_doubts(self.run, statistics, found)
        has_own_levels = not type(self.problem.model).__module__.startswith("mlmc_hpc.")
        counts = [self.run.chains_by_term[term].counts[1:] for term in self.run.disagreeing()]
        if has_own_levels and any((c[:, ACCEPTED] < _FEW * c[:, PROPOSED]).any() for c in counts):
            yield (
                "Few coarse proposals are accepted. If a partner's inputs are not the leading "
                "ones, as with a RandomField, give the Level a coarsening: "
                "self.coarsening = sampler.coarsening."
            )


def _disagreements(run: ChainRunState) -> Iterator[str]:
    """One for each level, though it may be among the levels of several terms."""
    assert run.layout
    found = []
    for term in run.disagreeing():
        chains, r_hat = run.chains_by_term[term], run.functionals.mixing(term).r_hat[TOP:]
        assert chains.trace
        named = r_hat[:, OUTPUTS] if np.any(r_hat[:, OUTPUTS] > AGREED) else r_hat
        down, component = np.unravel_index(np.nanargmax(named), named.shape)
        monitor = _MONITORS.get(int(component) - r_hat.shape[1])
        name = monitor or run.layout.label(int(component))
        level, worst = term.level - int(down), r_hat[down, component]
        text = (
            f"Did not converge: the chains on level {level} disagree. After "
            f"{chains.trace.steps:,} steps, the split R-hat of {name} is "
            f"{worst:.4g}, and should be below {AGREED}. {_remedy(run, chains)}"
        )
        in_estimate = term in run.telescope.weights
        found.append((level, _gave_up(run, term), in_estimate, worst, text.rstrip()))
    # The last of a level stays: chains that gave up ended the run, so their remedy counts most.
    yield from {level: text for level, *_, text in sorted(found)}.values()


def _gave_up(run: ChainRunState, term: Term) -> bool:
    return run.estimator.adapts and run.is_hopeless(term)


def _remedy(run: ChainRunState, chains: TermChains) -> str:
    """For chains that disagree. There is none for those that others have cut short."""
    assert chains.trace
    scheme, term = run.scheme, chains.term
    counts, apart = chains.counts[1:], chains.trace.settled_apart()[TOP:]
    is_stuck = np.any(counts[:, ACCEPTED] < RARE_ACCEPTANCE * counts[:, PROPOSED])
    if apart.any() and not is_stuck:
        if apart[:, MISFIT].any() and not scheme.start:
            return (
                "They stay in separate modes, which fit the data unequally. If only one matters, "
                'put start in it. Only method = "ratio" weighs modes.'
            )
        return (
            "They stay in separate modes, whose weights no chain can tell. Use "
            'method = "ratio", if enough prior samples fit the data.'
        )
    if not run.estimator.adapts:
        return "Take more samples."
    gave_up = [each for each in run.disagreeing() if _gave_up(run, each)]
    if run.has_budget and not (gave_up and chains.burnt_in):
        return "Unless their steps are too small to cross the posterior, a larger budget helps."
    if term not in gave_up:
        return ""
    if term not in run.telescope.weights:
        return "" if run.telescope.weights.keys() & gave_up else _FIX_THE_LEVEL
    if is_stuck:
        return "A level rejects most of what the one below proposes."
    options = {
        "leave step_size to be tuned": bool(scheme.step_size),
        'try proposal = "dili" if the model has derivatives': _may_use_dili(scheme),
        "raise subsampling": bool(scheme.subsampling) and len(chains.levels) > 1,
        "raise burn_in": not chains.burnt_in,
    }
    untried = [text for text, applies in options.items() if applies]
    return f"They mix slowly: {', or '.join(untried or ['ask for more steps with samples'])}."


def _may_use_dili(scheme: Scheme) -> bool:
    return not scheme.proposal.needs_subspace and len(scheme.likelihood.values) <= MOST_IN_A_MATRIX


def _chain_doubts(
    run: ChainRunState, statistics: LevelStatistics, found: Assessment
) -> Iterator[str]:
    terms = from_coarsest(run.sampled())
    chains_by_term = [run.chains_by_term[term] for term in terms]
    used = [each for each in chains_by_term if each.term in statistics.telescope.weights]
    proposed = sum(each.counts[:, PROPOSED].sum() for each in chains_by_term)
    failed = sum(each.counts[:, FAILED].sum() for each in chains_by_term)
    if failed:
        yield (
            f"{failed:,} of {proposed:,} proposals failed, and were rejected, so the posterior "
            f"leaves out where the model fails: {max(each.failure for each in chains_by_term)}"
        )
    if any(each.counts[:-1, FAILED].any() for each in used):
        yield (
            "Proposals failed on a coarser level, whose failures the finest posterior then leaves "
            'out as well, which biases it. Mend that level, or use method = "mcmc".'
        )
    # Pairs that only tell the bias have no error model, so their acceptance is not the method's.
    yield from _rare_acceptance(run.scheme, used)
    if wider := run.functionals.wider_levels(each.term for each in used):
        yield (
            f"The posterior on level {max(wider)} reaches where the level below seldom proposes. "
            "Short chains miss that tail, so the error may be larger than stated. "
            f"{_closer_levels(run.scheme, max(wider))}"
        )
    loose = [t for t in terms if any(COUPLING in e for e in run.accumulators[t].facts.values())]
    if loose and run.scheme.method != "mcmc":
        yield (
            f"The field on level {loose[0].level} only approximates the one below it, which slows "
            'the chains but does not bias them. The sampler "kl" has no such loss.'
        )
    yield from _subsampling_bias(run, statistics, found)


def _rare_acceptance(scheme: Scheme, chains_by_term: list[TermChains]) -> Iterator[str]:
    rates = {
        chain.level: count[ACCEPTED] / count[PROPOSED]
        for each in chains_by_term[::-1]
        for chain, count in zip(each.levels[1:], each.counts[1:], strict=True)
    }
    for level in sorted(level for level, rate in rates.items() if rate < RARE_ACCEPTANCE):
        yield (
            f"Level {level} accepts only {rates[level]:.1%} of what level {level - 1} proposes: "
            f"their posteriors are far apart. {_closer_levels(scheme, level)}"
        )


def _closer_levels(scheme: Scheme, level: int) -> str:
    """The remedy for a level whose posterior is unlike that of the one below."""
    remedy = f"Make level {level} the model's coarsest"
    may_correct = len(scheme.likelihood.values) <= MOST_IN_A_MATRIX
    if may_correct and scheme.delays_acceptance and not scheme.error_model:
        remedy += ", or set error_model = true"
    elif may_correct and not scheme.delays_acceptance and level > scheme.correct_to:
        remedy += f", or set correct_to = {level}"
    return f"{remedy}."


def _subsampling_bias(
    run: ChainRunState, statistics: LevelStatistics, found: Assessment
) -> Iterator[str]:
    """Where it is beyond doubt, and more than a tolerance or the standard error leaves room for."""
    used = statistics.telescope.weights
    dependences = [each for term, each in run.dependences(statistics).items() if term in used]
    if not any((each.correlation > 3 * each.noise).any() for each in dependences):
        return
    pairs = [run.chains_by_term[term].levels for term in used if term.is_pair]
    rates = [free_subsampling(each) * (_WITHOUT_LANES if each[-1].lanes else 1) for each in pairs]
    for name in sorted(statistics.layout.places.keys() - {run.scheme.likelihood.name}):
        place = statistics.layout.places[name]
        tolerance, bias = found.tolerance[place], statistics.subsampling_bias[place]
        if (bias > np.where(np.isfinite(tolerance), tolerance / 2, found.std_error[place])).any():
            yield (
                f"Successive coarse proposals are correlated, which biases {name!r} by about "
                f"{bias.max():.2g}. Its stated bias includes that. Set subsampling above "
                f'{rates}, or use method = "mlda".'
            )

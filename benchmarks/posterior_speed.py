"""The gains of multilevel MCMC, DILI and our delayed acceptance, on one posterior of a Darcy flow.

It is that of drivers/posterior_mlmcmc.toml with four times the noise, where level 0 is close enough
to level 1 as it is, and where single-level pCN can be measured. Times are those of the CPU.

Arguments: the parts to run (multilevel, dili, tinyda). The last needs --tinyda-python, the
interpreter of an environment with this package, tinyDA, Ray and 'matplotlib<3.10'.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from common import measure, scratch, show
from known_answers import DRIVERS, driver

import mlmc_hpc as mh

NOISE, TOLERANCE = 0.04, 0.01
FIXED_INPUTS = "field.terms=[50]"  # tinyDA takes the same ones on every level


def observations() -> dict[str, Any]:
    noisy, exact = np.loadtxt(DRIVERS / "posterior_mlmcmc.csv", delimiter=",", skiprows=1).T
    return {
        "quantity": "heads",
        "values": exact + (noisy - exact) * NOISE / 0.01,
        "noise_std": NOISE,
    }


def darcy(levels: int, *changes: str) -> mh.Model:
    model = driver("posterior_mlmcmc", *changes)
    model.levels = levels
    return model


def timed(model: mh.Model, **keys: Any) -> tuple[mh.Result, float]:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = mh.estimate(model, observations=observations(), seed=1, **keys)
    return result, time.process_time() - began


def described(result: mh.Result) -> str:
    found = result["outflow"]
    return f"{found.mean:.4f} +/- {found.rmse:.4f}" + " (not converged)" * (not result.converged)


def multilevel(options: argparse.Namespace) -> None:
    """All are for the posterior on 144 cells per side, burn-in included.

    The single level is stopped early, and its sampling time is scaled to the others' errors.
    """
    single, spent = timed(darcy(5), method="mcmc", samples=[0, 0, 0, 0, 8 * 6144], chains=8)
    burn_in, steps = single.chains[0].burn_in, single.chains[0].steps
    rows = [["mcmc, pcn", described(single), times(single), f"{spent:.0f}", "", ""]]
    for proposal, chains in (("pcn", [128, 128, 64, 32]), ("dili", [32])):
        keys = {"proposal": proposal, "chains": chains, "tolerance": TOLERANCE}
        ours, seconds = timed(darcy(5), method="mlmcmc", **keys)
        longer = (single["outflow"].rmse / ours["outflow"].rmse) ** 2
        needed = spent * (burn_in + longer * steps) / (burn_in + steps)
        figures = f"{seconds:.0f}", f"{needed:.0f}", f"{needed / seconds:.1f}"
        rows.append([f"mlmcmc, {proposal}", described(ours), times(ours), *figures])
    show(["method", "outflow", "autocorrelation", "seconds", "those of mcmc", "ratio"], rows)


def times(result: mh.Result) -> str:
    return ", ".join(f"{each.autocorrelation_time['outflow']:.3g}" for each in result.chains)


def dili(options: argparse.Namespace) -> None:
    """On 18 cells per side. Every solve counts: those of burn-in, and the adjoint ones too."""
    rows, rates = [], []
    for proposal in ("pcn", "dili"):
        model = Counting(darcy(2))
        result, _ = timed(model, method="mcmc", proposal=proposal, samples=[0, 32 * 16384])
        effective = result.chains[0].effective_samples["outflow"]
        rates.append(effective / model.solves)
        rows.append(
            [
                proposal,
                described(result),
                f"{effective:.0f}",
                model.solves,
                f"{rates[-1] / rates[0]:.1f}",
            ]
        )
    show(["proposal", "outflow", "effective samples", "solves", "ratio"], rows)


def tinyda(options: argparse.Namespace) -> None:
    """Three levels, with our subchain lengths and an error model in both, after burn-in.

    ArviZ judges the states of both, so that ours get no credit for variance reduction.
    """
    import arviz

    with scratch() as directory:
        model, keys = darcy(3, FIXED_INPUTS), {"method": "mlda", "output": directory / "run.h5"}
        timed(model, samples=[0, 0, 32 * 16], **keys)
        ours, seconds = timed(model, samples=[0, 0, 32 * 1024], **keys)
    lengths = [each.subsampling for each in ours.chains[1:]]
    script = Path(__file__).with_name("tinyda_baseline.py")
    theirs = measure([options.tinyda_python, script, ours.chains[0].step_size, *lengths]).answer
    runs = {
        "tinyDA": (np.array([theirs["draws"]]), theirs["seconds"]),
        "mlda": (ours.draws["outflow"][:, 16:], seconds),
    }
    rows, rates = [], []
    for name, (draws, spent) in runs.items():
        effective = arviz.ess(draws, method="mean")
        rates.append(effective / spent)
        outflow = f"{draws.mean():.3f} +/- {draws.std() / effective**0.5:.3f}"
        rows.append(
            [name, outflow, f"{effective:.0f}", f"{spent:.1f}", f"{rates[-1] / rates[0]:.1f}"]
        )
    show([f"subchains of {lengths}", "outflow", "effective samples", "seconds", "ratio"], rows)


class Counting(mh.Model):
    def __init__(self, model: mh.Model) -> None:
        self._model, self.levels, self.work, self.solves = model, model.levels, model.work, 0

    def build(self, level: int, comm: Any) -> mh.Level:
        built = self._model.build(level, comm)
        evaluate, differentiate = built.evaluate, built.differentiate

        def counted(function: Any, axes: int) -> Any:
            def call(array: np.ndarray, *rest: Any) -> Any:
                self.solves += int(np.prod(array.shape[:axes]))
                return function(array, *rest)

            return call

        def with_adjoint(xi: np.ndarray, name: str) -> Any:
            outputs, pull_back = counted(differentiate, 1)(xi, name)
            return outputs, counted(pull_back, 2)

        built.evaluate, built.differentiate = counted(evaluate, 1), with_adjoint
        return built


def main() -> None:
    parts = {each.__name__: each for each in (multilevel, dili, tinyda)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--tinyda-python", type=Path)
    options = parser.parse_args()
    if "tinyda" in options.parts and not options.tinyda_python:
        parser.error("the part tinyda needs --tinyda-python")
    timed(darcy(4), samples=[8, 8, 8, 8])  # compiles, so that no part pays for it
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()

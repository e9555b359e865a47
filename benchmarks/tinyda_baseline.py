"""tinyDA's delayed acceptance with our solver, for posterior_speed.py.

Arguments: a tuned pCN step size, and the subchain lengths. It pays for no tuning and no burn-in.
"""

import contextlib
import json
import sys
import time

import numpy as np
import tinyDA
from posterior_speed import FIXED_INPUTS, NOISE, darcy, observations
from scipy import stats

STEPS, BURN_IN = 2500, 100


def main() -> None:
    step_size, lengths = float(sys.argv[1]), [int(each) for each in sys.argv[2:]]
    model, data, posteriors = darcy(len(lengths) + 1, FIXED_INPUTS), observations()["values"], []
    for level in range(model.levels):
        built = model.build(level, None)

        def solve(xi: np.ndarray, built=built) -> tuple:
            outputs = built.evaluate(xi[None])
            return outputs["heads"][0], outputs["outflow"][0]

        solve(np.zeros(built.inputs))
        kind = tinyDA.AdaptiveGaussianLogLike if level < len(lengths) else tinyDA.GaussianLogLike
        prior = stats.multivariate_normal(np.zeros(built.inputs), np.eye(built.inputs))
        posteriors.append(tinyDA.Posterior(prior, kind(data, NOISE**2 * np.eye(len(data))), solve))

    np.random.seed(1)  # noqa: NPY002 (tinyDA draws from the global generator)
    began = time.process_time()
    with contextlib.redirect_stdout(sys.stderr):
        chains = tinyDA.sample(
            posteriors,
            tinyDA.CrankNicolson(scaling=step_size),
            iterations=BURN_IN + STEPS,
            subchain_length=lengths,
            adaptive_error_model="state-independent",
            store_coarse_chain=False,
        )
    seconds = (time.process_time() - began) * STEPS / (BURN_IN + STEPS)
    draws = [float(link.qoi) for link in chains[f"chain_l{len(lengths)}_0"][-STEPS:]]
    print(json.dumps({"draws": draws, "seconds": seconds}))


if __name__ == "__main__":
    main()

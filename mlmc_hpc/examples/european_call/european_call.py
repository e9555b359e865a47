"""A European call under geometric Brownian motion, with a coupling of its own.

Black and Scholes's price is 10.450584. The inputs are the Brownian increments, so the partner's
are sums of neighbours.
"""

import numpy as np

import mlmc_hpc as mh

SPOT, STRIKE, RATE, VOLATILITY, EXPIRY = 100, 100, 0.05, 0.2, 1


def call(milstein):
    def simulate(level, xi):
        step = EXPIRY / 2**level
        growth = 1 + RATE * step + VOLATILITY * step**0.5 * xi
        if milstein:
            growth += VOLATILITY**2 * step * (xi**2 - 1) / 2
        payoff = np.maximum(SPOT * growth.prod(axis=1) - STRIKE, 0)
        return {"price": np.exp(-RATE * EXPIRY) * payoff}

    return mh.FunctionModel(
        simulate,
        inputs=lambda level: 2**level,
        coarsen=lambda level, xi: (xi[:, ::2] + xi[:, 1::2]) / 2**0.5,
        work=lambda level: 2**level,
        vectorized=True,
    )


euler, milstein = call(milstein=False), call(milstein=True)

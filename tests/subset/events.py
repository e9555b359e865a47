"""Events with exact probabilities."""

import numpy as np
from scipy.special import ndtr

import mlmc_hpc as mh


def model(output, inputs=2, **keys):
    def simulate(level, x):
        return {"q": output(level, x), "first": x[:, 0]}

    keys = {"work": lambda level: 4.0**level} | keys
    return mh.FunctionModel(simulate, inputs, vectorized=True, **keys)


def run(of, threshold, below=False, **keys):
    event = {"kind": "exceedance", "of": "q", "threshold": threshold, "below": below}
    keys = keys if keys.keys() & {"samples", "tolerance"} else GOAL | keys
    return mh.estimate(of, **{"method": "subset", "statistics": {"p": event}} | keys)


def series(level, x):
    """Each level adds an input and takes back a shift, so no event holds another."""
    return x @ np.append(1, 0.2 * 0.5 ** np.arange(level)) + 0.1 * 0.5**level


def series_probability(threshold, level=60):
    deviation = np.sqrt(1 + np.sum(0.04 * 0.25 ** np.arange(level)))
    return ndtr((0.1 * 0.5**level - threshold) / deviation)


def series_model(**keys):
    return model(series, lambda level: level + 1, **keys)


GOAL = {"relative_tolerance": 0.2}
NORMAL = model(lambda level, x: x[:, 0], levels=1)

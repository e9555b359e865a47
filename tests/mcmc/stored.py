"""The chains that a run file holds."""

import numpy as np

from mlmc_hpc.methods.mcmc.stored import CHAINS
from mlmc_hpc.store import runfile


def stored_chains(path):
    """By the number of their term's stream."""
    return {
        term.stream: each for term, each in runfile.read(path).restored("chains", CHAINS).items()
    }


def states(path):
    chains = stored_chains(path)
    tops = [chains[term].levels[-1] for term in sorted(chains)]
    return np.concatenate(
        [each.x.ravel() for top in tops for each in (top.state, top.lanes) if each]
    )

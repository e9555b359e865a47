"""Which studies can have a sensitivity."""

from typing import get_args

from mlmc_hpc.methods.monte_carlo.keys import Sampling


def require_prior_samples(name: str, method: str, has_observations: bool) -> None:
    if has_observations:
        raise ValueError(
            f"statistics.{name}: a sensitivity needs independent inputs, and observations make "
            "them dependent. Ask for it in a study without the observations."
        )
    if method not in get_args(Sampling):
        others = ", ".join(f'"{each}"' for each in get_args(Sampling))
        raise ValueError(
            f'statistics.{name}: the method "{method}" has no sensitivities. Use one of {others}.'
        )

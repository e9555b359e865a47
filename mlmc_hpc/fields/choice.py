"""Choosing the sampler of a Gaussian field. The choice never depends on the machine."""

import math
from collections.abc import Sequence

from mlmc_hpc.fields.base import Field
from mlmc_hpc.fields.circulant import Circulant
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.embedding import EmbeddingError
from mlmc_hpc.fields.expansion import Basis, Expansion
from mlmc_hpc.fields.kriging import Kriging, KrigingResidual
from mlmc_hpc.fields.lattice import Domain
from mlmc_hpc.fields.nystrom import Nystrom
from mlmc_hpc.fields.products import SeparableExponential

DEFAULT_TERMS = 64
_AUTO_ROOM = 1 / 4  # of the padding that is allowed when circulant embedding is asked for
_LARGEST_GROWTH = 16  # of a grid, by wells outside the domain


def gaussian_field(
    covariance: Covariance,
    domain: Domain,
    sampler: str = "auto",
    terms: int | Sequence[int] | None = None,
    kriging: Kriging | None = None,
    nested: bool = False,
) -> tuple[str, Field]:
    """The sampler's name, and the field less its (kriged) mean.

    "auto" is circulant embedding, which is exact. Where that needs too large a grid, lengths are
    long or the field is smooth, and a few Karhunen–Loève terms hold most of the variance.
    """
    lattice = domain.lattice(covariance, kriging.data.points if kriging else None)
    growth = math.prod(lattice.cells) / math.prod(domain.lattice(covariance).cells)
    prior: Field | None = None
    if sampler == "spde":
        from mlmc_hpc.fields.spde.field import Spde

        prior = Spde(covariance, lattice)
    elif sampler == "circulant" or (sampler == "auto" and not terms and growth <= _LARGEST_GROWTH):
        try:
            prior = Circulant(covariance, lattice, _AUTO_ROOM if sampler == "auto" else 1, nested)
            sampler = "circulant"
        except EmbeddingError:
            if sampler != "auto":
                raise
    if prior:
        return sampler, KrigingResidual(prior, kriging) if kriging else prior

    basis: Basis = Nystrom(kriging.covariance if kriging else covariance.between, domain)
    separable = covariance.family == "separable_exponential" or (
        covariance.family == "exponential" and len(covariance.lengths) == 1
    )
    if separable and not (kriging or covariance.angle or domain.contains):
        basis = SeparableExponential(covariance, domain)
    return "kl", Expansion(basis, terms or DEFAULT_TERMS, refinement=domain.refinement)

"""From a site's standard normals and fields to an engine's coefficients."""

from collections.abc import Sequence

import numpy as np

from mlmc_hpc.model import Outputs
from mlmc_hpc.models.darcy.site.aquifer import Coefficients
from mlmc_hpc.models.darcy.site.description import Site


class Numbers:
    """A sample's leading inputs: the wells' rates, if any is uncertain, and then the numbers θ."""

    def __init__(self, site: Site) -> None:
        self._rates = np.array([well.rate for well in site.wells])
        self._deviations = np.array([well.rate_std for well in site.wells])
        self._first = len(site.wells) if self._deviations.any() else 0
        self.inputs, self._laws = self._first + len(site.numbers), None
        if site.numbers:
            from mlmc_hpc.models.python.variables import Variables

            self._laws = Variables(site.numbers)

    def named(self, xi: np.ndarray) -> Outputs:
        return self._laws.values(xi[:, self._first : self.inputs]) if self._laws else {}

    def __call__(self, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the numbers, each with the batch as its first axis."""
        rates = np.tile(self._rates, (len(xi), 1)).astype(float)
        if self._first:
            rates += self._deviations * xi[:, : self._first]
        return rates, np.column_stack([np.zeros((len(xi), 0)), *self.named(xi).values()])

    def pull_back(self, xi: np.ndarray, gradients: Coefficients) -> np.ndarray:
        by_rate = (self._deviations * gradients.rates)[..., : self._first]
        slopes = self._laws.slopes(xi[:, self._first :])[:, None] if self._laws else 1
        return np.concatenate([by_rate, slopes * gradients.numbers], axis=2)


class Gather:
    """From the samplers' values to an engine's coefficients."""

    def __init__(self, site: Site, numbers: Numbers, zones: np.ndarray) -> None:
        self._zones, self._numbers = len(site.fields), numbers
        self._order = np.argsort(np.argsort(zones, kind="stable"))

    def __call__(self, xi: np.ndarray, *fields: np.ndarray) -> Coefficients:
        log_conductivity = fields[0]
        if self._zones > 1:
            log_conductivity = np.hstack(fields[: self._zones]).take(self._order, axis=1)
        source = fields[-1] if len(fields) > self._zones else None
        return Coefficients(log_conductivity, source, *self._numbers(xi))

    def pull_back(self, values: Sequence[np.ndarray], gradients: Coefficients) -> list[np.ndarray]:
        xi, *fields = values
        joined = np.empty(gradients.log_conductivity.shape)
        joined[..., self._order] = gradients.log_conductivity
        ends = np.cumsum([each.shape[1] for each in fields[: self._zones]])
        assert gradients.source is not None
        by_field = [*np.split(joined, ends[:-1], axis=2), gradients.source]
        return [self._numbers.pull_back(xi, gradients), *by_field[: len(fields)]]

"""From the keys of one field to the field: its checks, its fit to wells and its sampler."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

from mlmc_hpc.errors import InputError
from mlmc_hpc.fields import transforms
from mlmc_hpc.fields.base import Derived, Zero
from mlmc_hpc.fields.choice import DEFAULT_TERMS, gaussian_field
from mlmc_hpc.fields.covariance import Covariance
from mlmc_hpc.fields.embedding import EmbeddingError
from mlmc_hpc.fields.expansion import Expansion
from mlmc_hpc.fields.kriging import Kriging, KrigingError, KrigingResidual, Measurements
from mlmc_hpc.fields.products import Sines
from mlmc_hpc.model import FIRST_LEVELS
from mlmc_hpc.models.random_fields.boreholes import LARGEST_LOG
from mlmc_hpc.models.random_fields.geometry import Extent, Geometry
from mlmc_hpc.models.random_fields.keys import FieldSection
from mlmc_hpc.models.random_fields.means import mean_of
from mlmc_hpc.models.random_fields.plausibility import doubts_about_nugget
from mlmc_hpc.models.random_fields.spatial import Spatial
from mlmc_hpc.sections import as_list

DEFAULT_DECAY = 2
_SAFE_VARIANCE = 16
_SHORTEST = 1e-100  # length, so that distances in its units stay finite
_WELLS_PER_PARAMETER = 3
_GAUSSIAN_KEYS = ("covariance", "nu", "variance", "nugget", "length", "angle", "minimum", "sampler")


@dataclass
class FieldSpec:
    """The keys of the table `key`, checked and fitted to `data`, and the `field` that they give.

    That is ln k if `logarithm` is set, and else k itself.
    """

    key: str
    section: FieldSection
    geometry: Geometry
    logarithm: bool = True
    data: Measurements | None = None
    fitted: tuple[Any, ...] = ()
    nested: bool = False  # whether a partner's inputs must follow from its sample's
    stated: Collection[str] = ()  # the keys that a zone gives itself, and does not inherit
    extent: Extent | None = None  # where a map of the mean is needed, if not everywhere
    resolved_level: int = field(init=False, default=0)
    sampler: str = field(init=False, default="")
    kriging: Kriging | None = field(init=False, default=None)
    notes: list[str] = field(init=False, default_factory=list)
    facts: dict[str, str | float] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        wells = self.data.points if self.data else None
        mean = mean_of(self.key, self.section, self.geometry, wells, self.extent)
        self.notes += mean.notes
        try:
            build = self._uniform if self.section.distribution == "uniform" else self._gaussian
            self.field = build(mean)
        except KrigingError as error:
            raise InputError(
                f"conditioning: for {self.key}, {error}. Set or fit noise_std, use a rougher "
                "covariance or a simpler kriging, or change the wells."
            ) from None
        except EmbeddingError as error:
            raise InputError(
                f"{self.key}.length: is too long for the circulant sampler: {error}. "
                'Use sampler = "auto" or "kl".'
            ) from None

    @property
    def first_terms(self) -> int:
        """The largest count of `terms` that is given for the levels of every run, or 0."""
        return int(max(as_list(self.section.terms or 0)[:FIRST_LEVELS]))

    def _refuse(self, name: str, reason: str) -> None:
        if getattr(self.section, name) != FieldSection.model_fields[name].default:
            raise InputError(f"{self.key}.{name}: {reason}; remove it")

    def _uniform(self, mean: Spatial) -> Derived:
        section, domain = self.section, self.geometry.domain
        for name in _GAUSSIAN_KEYS:
            self._refuse(name, 'does not apply to distribution = "uniform"')
        if self.data:
            raise InputError(
                f'conditioning: kriging needs a Gaussian field, but {self.key} is "uniform"'
            )
        if section.amplitude is None:
            raise InputError(
                f"{self.key}.amplitude: is missing; add the largest deviation from the mean"
            )
        if self.logarithm and mean.lowest <= section.amplitude:
            raise InputError(
                f"{self.key}.amplitude: must be below the mean everywhere, so that k > 0"
            )
        sines = Sines(section.amplitude, section.decay or DEFAULT_DECAY, domain)
        terms = section.terms or DEFAULT_TERMS
        series = Expansion(sines, terms, transforms.normal_to_uniform(), domain.refinement)
        self.sampler = "sines"
        transform = transforms.LOGARITHM if self.logarithm else transforms.IDENTITY
        return Derived(series, mean.function, transform, {"sampler": "sines"})

    def _gaussian(self, mean: Spatial) -> Derived:
        section, domain = self.section, self.geometry.domain
        transform, covariance, data = self._transform(mean), self._covariance(), self.data
        if data and section.nugget:
            data = data._replace(nugget=section.nugget)
        if data and covariance.variance and "mean" in self.stated:
            data = self._with_known_mean(data)
        if data and self.fitted:
            mean, covariance, data = self._fit(mean, covariance, data)
        nugget, is_used = data.nugget if data else section.nugget, data and covariance.variance
        dimension = self.geometry.dimension if self.logarithm else None
        self.notes += doubts_about_nugget(self.key, nugget or 0, bool(is_used), dimension)
        if not covariance.variance:
            if data:
                self.notes.append(
                    f"conditioning: {self.key} has no variance, so its wells are not used."
                )
            return Derived(Zero(), mean.function, transform)
        if covariance.variance > _SAFE_VARIANCE and self.logarithm:
            self.notes.append(
                f"{self.key}.variance: above {_SAFE_VARIANCE}, conductivities span so many orders "
                "of magnitude that rounding spoils some samples, which the error bar does not show."
            )
        self.kriging = kriging = Kriging(covariance, mean.function, data) if data else None
        self.sampler, residual = gaussian_field(
            covariance, domain, section.sampler, section.terms, kriging, self.nested
        )
        self.resolved_level = domain.resolved_level(covariance)
        facts = {
            "sampler": self.sampler,
            **({"wells": len(data.points)} if data else {}),
            **self.facts,
        }
        if kriging and isinstance(residual, KrigingResidual):
            whole = replace(residual, is_centred=False)
            return Derived(whole, kriging.mean, transform, facts, shift=mean.function)
        return Derived(residual, kriging.mean if kriging else mean.function, transform, facts)

    def _with_known_mean(self, data: Measurements) -> Measurements:
        """The data for simple kriging: any other, or a fit, would replace the zone's mean."""
        self.fitted = tuple(name for name in self.fitted if name != "mean")
        if data.kind != "simple":
            self.facts["kriging"] = "simple"
        return data._replace(kind="simple")

    def _transform(self, mean: Spatial) -> transforms.Transform:
        section = self.section
        if section.distribution == "normal":
            if self.logarithm:
                raise InputError(
                    f'{self.key}.distribution: k must be positive; use "lognormal" or "uniform"'
                )
            self._refuse("minimum", 'applies only to distribution = "lognormal"')
            return transforms.IDENTITY
        sizes = {
            "mean": max(-mean.lowest, mean.highest),
            "nugget": section.nugget or 0,
            "variance": section.variance,
        }
        for name, size in sizes.items():
            if size > LARGEST_LOG:
                raise InputError(
                    f"{self.key}.{name}: reaches {size:.6g}, but is that of the natural logarithm, "
                    f"and may be at most {LARGEST_LOG} in size"
                )
        if not self.logarithm:
            return transforms.exponential_above(section.minimum)
        return transforms.log_of_exponential_above(section.minimum)

    def _covariance(self) -> Covariance:
        section, key = self.section, self.key
        for name in ("amplitude", "decay"):
            self._refuse(name, 'applies only to distribution = "uniform"')
        if section.sampler in ("circulant", "spde"):
            self._refuse("terms", 'applies only to sampler = "kl"')
        if self.geometry.dimension == 1:
            self._refuse("angle", "does not apply in one dimension")
        if (section.covariance == "matern") != (section.nu is not None):
            raise InputError(f'{key}.nu: give it with covariance = "matern", and with no other')
        if section.sampler == "spde" and section.covariance not in ("matern", "exponential"):
            raise InputError(f'{key}.sampler: "spde" needs covariance = "matern" or "exponential"')
        if section.sampler == "spde":
            self.geometry.require_halving("the SPDE sampler")
        length_is_fitted = self.data and "length" in self.fitted
        if section.length is None and section.variance and not length_is_fitted:
            raise InputError(f"{key}.length: is missing; add it")
        lengths = self.geometry.by_axis(f"{key}.length", section.length or [1.0], "length")
        if min(lengths) < _SHORTEST:
            raise InputError(f"{key}.length: must be at least {_SHORTEST:g}; rescale the problem")
        return Covariance(
            section.covariance, section.variance, lengths, section.nu or 0.5, section.angle
        )

    def _fit(
        self, mean: Spatial, covariance: Covariance, data: Measurements
    ) -> tuple[Spatial, Covariance, Measurements]:
        from mlmc_hpc.fields.fitting import fit
        from mlmc_hpc.models.random_fields.fit_checks import doubts_about_noise

        if not covariance.variance:
            return mean, covariance, data
        if len(data.points) < (needed := _WELLS_PER_PARAMETER * len(set(self.fitted))):
            raise InputError(
                f"conditioning.fit: needs {needed} wells in {self.key}, which has "
                f"{len(data.points)}. Fit fewer parameters."
            )
        residuals = data._replace(values=data.values - mean(data.points))
        found = fit(covariance, residuals, self.fitted)
        self.notes += doubts_about_noise(self.key, covariance, residuals, self.fitted, found)
        mean = mean.plus(found.offset)
        values = {
            "mean": mean.linear.value if mean.linear else found.offset,
            "variance": found.covariance.variance,
            "length": found.covariance.lengths[0],
            "noise_std": found.noise_std,
            "nugget": found.nugget,
        }
        self.facts |= {f"fitted_{name}": values[name] for name in values if name in self.fitted}
        if "mean" in self.fitted and not mean.linear:
            self.facts["fitted_mean_offset"] = self.facts.pop("fitted_mean")
        self.notes += [
            f"{self.key}.{name}: is replaced by the fitted {values[name]:.4g}. Remove it, or take "
            "it out of conditioning.fit."
            for name in ("variance", "length", "nugget")
            # Lengths by axis give the ratio that the fit keeps.
            if name in self.fitted
            and name in self.stated
            and len(as_list(getattr(self.section, name))) == 1
        ]
        self.notes += [
            f"conditioning.fit: the wells do not determine the {name} of {self.key}: a value "
            f"far from {values[name]:.4g} fits as well. Consider setting it yourself."
            for name in found.undetermined
            if name not in ("noise_std", "nugget")
        ]
        return mean, found.covariance, data._replace(noise_std=found.noise_std, nugget=found.nugget)

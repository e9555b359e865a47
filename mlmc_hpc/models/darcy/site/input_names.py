"""The names of a site's uncertain inputs, which are those of their keys in the study."""

from collections.abc import Mapping

from mlmc_hpc.fields.base import Sampler
from mlmc_hpc.models.darcy.site.description import Site


def uncertain_inputs(site: Site, level: int) -> dict[str, int | None]:
    """As `Model.input_counts` gives them."""
    fields = site.fields | ({"source": site.source} if site.source else {})
    counts = {_field_name(key): each.mode_count(level) for key, each in fields.items()}
    rates = (f"{well.name}.rate" for well in site.wells if well.rate_std)
    return counts | dict.fromkeys([*site.numbers, *rates], 1)


def sampled_inputs(site: Site, samplers: Mapping[str, Sampler]) -> dict[str, int]:
    """As `Level.input_counts` gives them. If any rate is uncertain, every well has a normal."""
    wells = site.wells if any(well.rate_std for well in site.wells) else []
    numbers = dict.fromkeys([*(f"{well.name}.rate" for well in wells), *site.numbers], 1)
    return numbers | {_field_name(key): each.inputs for key, each in samplers.items()}


def _field_name(key: str) -> str:
    """The key of a zone stands for all that is uncertain in it."""
    return f"{key}.field" if key.startswith("zones.") else key

"""Which methods there are. Each folder has its `Keys` in keys.py, and its class in method.py."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, get_args

from mlmc_hpc.methods.keys import EstimatorKeys
from mlmc_hpc.methods.sensitivity.keys import require_prior_samples

if TYPE_CHECKING:
    from mlmc_hpc.methods.base import Method

FOLDERS = {
    "monte_carlo": "MonteCarlo",
    "ratio": "Ratio",
    "mcmc": "MarkovChains",
    "mlblue": "BestLinearUnbiased",
    "subset": "SubsetSimulation",
    "collocation": "Collocation",
}
FOR_A_PRIOR, FOR_A_POSTERIOR = "mlmc", "ratio"  # by default

KEYS: dict[str, type[EstimatorKeys]] = {
    folder: importlib.import_module(f"mlmc_hpc.methods.{folder}.keys").Keys for folder in FOLDERS
}
_FOLDER_OF = {
    name: folder
    for folder, keys in KEYS.items()
    for name in get_args(keys.model_fields["method"].annotation)
}


def method_named(name: str, sensitivities: Sequence[str] = ()) -> type[Method]:
    if sensitivities:
        from mlmc_hpc.methods.sensitivity.method import Sensitivity

        return Sensitivity
    module = importlib.import_module(f"mlmc_hpc.methods.{_FOLDER_OF[name]}.method")
    found: type[Method] = getattr(module, FOLDERS[_FOLDER_OF[name]])
    return found


def own_keys(given: Any) -> Any:
    """Without the keys of other methods, so that one word changes the method."""
    if not (isinstance(given, dict) and isinstance(name := given.get("method"), str)):
        return given
    if name not in _FOLDER_OF:
        return given
    ours, kept = KEYS[_FOLDER_OF[name]], {}
    for key, value in given.items():
        owners = [each for each in KEYS.values() if key in each.model_fields]
        if ours in owners or not owners:
            kept[key] = value
        elif value and key in ours.refused:
            raise ValueError(f"{key} does not apply to the method {name}")
        elif value is not None and all(
            each.needs_observations and not ours.needs_observations for each in owners
        ):
            raise ValueError(f"{key} is for a posterior, and not for the method {name}")
    return kept


def require_suited(
    keys: EstimatorKeys, has_observations: bool, sensitivities: Sequence[str] = ()
) -> None:
    if sensitivities:
        require_prior_samples(sensitivities[0], keys.method, has_observations)
    if has_observations and not keys.needs_observations:
        others = [
            f'"{name}"' for name, folder in _FOLDER_OF.items() if KEYS[folder].needs_observations
        ]
        is_sampling = _FOLDER_OF[keys.method] == _FOLDER_OF[FOR_A_PRIOR]
        hint = f' "{FOR_A_POSTERIOR}" takes sampling = "{keys.method}".' if is_sampling else ""
        raise ValueError(
            f'estimator.method: "{keys.method}" would ignore the observations. Use one of '
            f"{', '.join(others)}.{hint}"
        )
    if keys.needs_observations and not has_observations:
        raise ValueError(
            f'observations: is missing, but the method "{keys.method}" is for a posterior; add it'
        )

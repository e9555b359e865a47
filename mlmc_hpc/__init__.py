"""Multilevel Monte Carlo for PDEs with uncertain coefficients, from a laptop to a cluster.

The names here are the whole public interface. They load on first use, so the command starts fast.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mlmc_hpc.api.estimate import estimate
    from mlmc_hpc.api.evaluate import evaluate, realisation
    from mlmc_hpc.api.study import Study
    from mlmc_hpc.errors import InputError, RunError
    from mlmc_hpc.model import Level, Model
    from mlmc_hpc.models.external.executable import ExecutableModel
    from mlmc_hpc.models.external.umbridge import UMBridgeModel
    from mlmc_hpc.models.forms.model import FiredrakeModel
    from mlmc_hpc.models.python.function import FunctionModel
    from mlmc_hpc.models.random_fields.random_field import RandomField
    from mlmc_hpc.report.contents import figures
    from mlmc_hpc.results.result import Result
    from mlmc_hpc.runs.stored import load

__version__ = "0.1.0"
__all__ = [
    "ExecutableModel",
    "FiredrakeModel",
    "FunctionModel",
    "InputError",
    "Level",
    "Model",
    "RandomField",
    "Result",
    "RunError",
    "Study",
    "UMBridgeModel",
    "estimate",
    "evaluate",
    "figures",
    "load",
    "realisation",
]

_HOMES = {
    "ExecutableModel": "models.external.executable",
    "FiredrakeModel": "models.forms.model",
    "FunctionModel": "models.python.function",
    "InputError": "errors",
    "Level": "model",
    "Model": "model",
    "RandomField": "models.random_fields.random_field",
    "Result": "results.result",
    "RunError": "errors",
    "Study": "api.study",
    "UMBridgeModel": "models.external.umbridge",
    "estimate": "api.estimate",
    "evaluate": "api.evaluate",
    "figures": "report.contents",
    "load": "runs.stored",
    "realisation": "api.evaluate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

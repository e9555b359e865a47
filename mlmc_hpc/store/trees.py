"""Nested dataclasses in HDF5: one JSON document, in which each array is a dataset's number."""

import dataclasses
from typing import Any

import numpy as np

_ARRAY = "dataset"


def flatten(value: Any, arrays: list[np.ndarray]) -> Any:
    """The document. Its arrays are added to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {_ARRAY: len(arrays) - 1}
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: flatten(item, arrays) for key, item in value.items()}
    if isinstance(value, list):
        return [flatten(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def restore(kind: type, document: Any, arrays: list[np.ndarray]) -> Any:
    from pydantic import ConfigDict, TypeAdapter

    def filled(value: Any) -> Any:
        if isinstance(value, dict):
            if value.keys() == {_ARRAY} and isinstance(value[_ARRAY], int):
                return arrays[value[_ARRAY]]
            return {key: filled(item) for key, item in value.items()}
        return [filled(item) for item in value] if isinstance(value, list) else value

    # A dataclass takes no configuration of its own, but a tuple of one does.
    adapter = TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))  # type: ignore[valid-type]
    return adapter.validate_python([filled(document)])[0]

"""`evaluate` and `realisation`: a model's outputs for given inputs, and a sample's maps."""

import sys
from collections.abc import Callable
from contextlib import closing

import numpy as np
from numpy.typing import ArrayLike

from mlmc_hpc.errors import InputError
from mlmc_hpc.estimators.base import MOST_SAMPLES
from mlmc_hpc.machine.memory import node_memory
from mlmc_hpc.maps.collection import Maps
from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.model import Model
from mlmc_hpc.models.origin import origin_of
from mlmc_hpc.noise import sample_inputs
from mlmc_hpc.parallel.outputs import OutputReader, point_order
from mlmc_hpc.parallel.world import World
from mlmc_hpc.results.maps import NO_FIELDS, sample_map
from mlmc_hpc.sections import MOST_LEVELS
from mlmc_hpc.statistics.terms import Term


def evaluate(model: Model, level: int, xi: ArrayLike) -> dict[str, np.ndarray]:
    """The outputs on one level, each with the batch first, for `xi` of shape (batch, inputs).

    Each call builds the level, on the calling rank alone. What the model raises passes through.
    """
    inputs = _finite(xi)
    return _outputs(model, level, lambda count: inputs)


def realisation(model: Model, level: int, index: int = 0, *, seed: int = 0) -> Maps:
    """The whole fields of one sample, which is the one of that index in a run of random pairs."""
    for key, value, limit in (("index", index, MOST_SAMPLES), ("seed", seed, 2**64)):
        if not (isinstance(value, int | np.integer) and 0 <= value < limit):
            raise InputError(f"{key}: is {value!r:.80}, but should be from 0 to {limit - 1}")
    if isinstance(model, Model) and not model.meshes:
        raise InputError(f"model: {NO_FIELDS}")

    def inputs(count: int) -> np.ndarray:
        stream = Term.pair(int(level)).stream
        return sample_inputs(int(seed), stream, int(index), int(index) + 1, count)

    outputs, describe = _outputs(model, level, inputs), origin_of(model).overlay
    overlay = describe() if describe else Overlay()
    maps = {n: sample_map(model, n, level, outputs[n][0], overlay) for n in model.meshes}
    return Maps(maps, overlay)


def _outputs(model: Model, level: int, draw: Callable[[int], np.ndarray]) -> dict[str, np.ndarray]:
    """`draw` gives the inputs, from their number."""
    if not isinstance(model, Model):
        raise InputError(f"model: is {model!r:.80}, but should be a Model, such as study.model")
    levels = model.levels or MOST_LEVELS
    if not (isinstance(level, int | np.integer) and 0 <= level < levels):
        raise InputError(f"level: is {level!r:.80}, but should be from 0 to {levels - 1}")
    level = int(level)
    if (need := model.memory(level, 1)) > node_memory():
        raise InputError(f"level: needs about {need / 2**30:.3g} GiB, more than this machine has")
    comm = sys.modules["mpi4py.MPI"].COMM_SELF if World.detect().comm else None
    origin_of(model).start_up([1], True)
    with closing(model.build(level, comm)) as built:
        inputs = draw(built.inputs)
        if inputs.shape[1:] != (built.inputs,) or not len(inputs):
            raise InputError(
                f"xi: has the shape {inputs.shape}, but level {level} takes "
                f"(batch, {built.inputs}), with one row for each sample"
            )
        if built.local_inputs is not None:
            inputs = inputs[:, np.concatenate([*built.local_inputs])]
        reader, parts, start = OutputReader(built, level, tuple(model.meshes)), [], 0
        while len(batch := inputs[start : start + built.batch].copy()):
            outputs = built.evaluate(batch)
            reader.read(outputs, len(batch), False, built.evaluate)  # which checks them
            parts.append({name: np.array(each) for name, each in outputs.items()})
            start += len(batch)
        found = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
        for name, points in built.local_points.items():
            found[name] = found[name][:, point_order([points[0]], found[name].shape[1])]
    return found


def _finite(xi: ArrayLike) -> np.ndarray:
    try:
        inputs = np.asarray(xi, float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"xi: is {xi!r:.80}, but should be an array of numbers") from None
    if not np.isfinite(inputs).all():
        raise InputError("xi: holds a number that is not finite")
    return inputs

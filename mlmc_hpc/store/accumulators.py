"""One term's group in a run file."""

import h5py
import numpy as np

from mlmc_hpc.statistics.accumulator import Accumulator, ReferenceSample, Timing
from mlmc_hpc.statistics.checksums import BlockSum, Checksums, Extremes
from mlmc_hpc.statistics.kept import Kept
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.ranges import Ranges
from mlmc_hpc.statistics.replicates import Replicates, Sums, Weighted
from mlmc_hpc.statistics.sketch import Sketch
from mlmc_hpc.store.datasets import get_json, put, put_json
from mlmc_hpc.store.trees import Format

_TIMED = "samples seconds cold_samples cold_seconds builds build_seconds"
_TIMING = Format(Timing, _TIMED)
_REPLICATES = Format(Replicates, "ids counts centre sums")
_SKETCH = Format(Sketch, "ids counts centre sums")
_WEIGHTED = Format(Weighted, "ids counts centre sums masses log_scale")


def put_accumulator(level: h5py.Group, accumulator: Accumulator) -> None:
    level.attrs.update(
        target=accumulator.target, ranks=accumulator.ranks, **_TIMING.tree(accumulator.timing)
    )
    put(level, "done", np.array(list(accumulator.done), np.int64).reshape(-1, 2))
    _put_statistics(level, accumulator.moments, accumulator.sums)
    for count, statistics in accumulator.ahead.items():
        _put_statistics(level.create_group(f"ahead/{count}"), *statistics)
    if accumulator.failures:
        put_json(level, "failures", sorted(accumulator.failures.items()))
    if accumulator.facts:
        put_json(level, "fields", accumulator.facts)
    if accumulator.reference is not None:
        dataset = put(level, "witness", accumulator.reference.values)
        dataset.attrs["index"] = accumulator.reference.index
    _put_checksums(level, accumulator.checksums)
    accumulator.kept = Kept.joined(accumulator.kept)  # which the next checkpoint is spared
    for kept in accumulator.kept:
        _put_kept(level.create_group("kept"), kept)
    if accumulator.replay:
        put_accumulator(level.create_group("replay"), accumulator.replay)


def get_accumulator(level: h5py.Group) -> Accumulator:
    # `in` and `get` take a damaged link for a missing one; listing the members does not.
    members = list(level)
    counts = list(level["ahead"]) if "ahead" in members else []
    moments, sums = _get_statistics(level)
    return Accumulator(
        target=int(level.attrs["target"]),
        done=Ranges(level["done"][()].tolist()),
        moments=moments,
        sums=sums,
        ahead={int(count): _get_statistics(level["ahead"][count]) for count in counts},
        failures=dict(get_json(level, "failures")) if "failures" in members else {},
        timing=_TIMING.value({name: level.attrs[name].item() for name in _TIMED.split()}),
        ranks=int(level.attrs["ranks"]),
        reference=_get_reference(level["witness"]) if "witness" in members else None,
        checksums=_get_checksums(level["checksums"]) if "checksums" in members else Checksums(),
        facts=get_json(level, "fields") if "fields" in members else {},
        kept=[_get_kept(level["kept"])] if "kept" in members else [],
        replay=get_accumulator(level["replay"]) if "replay" in members else None,
    )


def _put_kept(group: h5py.Group, kept: Kept) -> None:
    put(group, "indices", kept.indices)
    put(group, "outputs", kept.outputs)
    if kept.log_likelihoods is not None:
        put(group, "log_likelihoods", kept.log_likelihoods)
    put_json(group, "names", [list(by_name) for by_name in kept.inputs])
    for member, by_name in enumerate(kept.inputs):
        for number, values in enumerate(by_name.values()):
            put(group, f"inputs/{member}/{number}", values)


def _get_kept(group: h5py.Group) -> Kept:
    inputs = [
        {name: group[f"inputs/{member}/{number}"][()] for number, name in enumerate(names)}
        for member, names in enumerate(get_json(group, "names"))
    ]
    logarithms = group["log_likelihoods"][()] if "log_likelihoods" in list(group) else None
    return Kept(group["indices"][()], group["outputs"][()], inputs, logarithms)


def _put_statistics(group: h5py.Group, moments: Moments, sums: Sums) -> None:
    put(group, "moments", moments.table).attrs["count"] = moments.count
    if sums:
        # Numbered, since a user's name may be anything.
        put_json(group, "channels", list(sums))
    for number, replicates in enumerate(sums.values()):
        form = _WEIGHTED if isinstance(replicates, Weighted) else _REPLICATES
        for name, array in form.tree(replicates).items():
            put(group, f"sums/{number}/{name}", np.atleast_1d(array))


def _get_statistics(group: h5py.Group) -> tuple[Moments, Sums]:
    sums = Sums()
    for number, key in enumerate(get_json(group, "channels") if "channels" in list(group) else []):
        channel = group[f"sums/{number}"]
        arrays = {name: channel[name][()] for name in list(channel)}
        if "log_scale" in arrays:
            sums[tuple(key)] = _WEIGHTED.value(arrays | {"log_scale": arrays["log_scale"].item()})
        else:
            form = _SKETCH if key[0].startswith("sketch ") else _REPLICATES
            sums[tuple(key)] = form.value(arrays)
    return Moments(int(group["moments"].attrs["count"]), group["moments"][()]), sums


def _get_reference(dataset: h5py.Dataset) -> ReferenceSample:
    return ReferenceSample(int(dataset.attrs["index"]), dataset[()])


def _put_checksums(level: h5py.Group, checksums: Checksums) -> None:
    if checksums.extremes:
        blocks, group = sorted(checksums.blocks.items()), level.create_group("checksums")
        put(group, "blocks", np.array([(block, each.samples) for block, each in blocks], np.int64))
        put(group, "sums", np.array([each.total for _, each in blocks]))
        put(group, "extremes", checksums.extremes.values)
        put(group, "indices", checksums.extremes.indices)


def _get_checksums(group: h5py.Group) -> Checksums:
    rows = zip(group["blocks"][()].tolist(), group["sums"][()], strict=True)
    blocks = {block: BlockSum(samples, total) for (block, samples), total in rows}
    return Checksums(blocks, Extremes(group["extremes"][()], group["indices"][()]))

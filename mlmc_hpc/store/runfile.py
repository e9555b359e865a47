"""The HDF5 run file. docs/run-file.md gives its layout.

A file is built in memory, written beside its place and renamed into it. So the last checkpoint
always opens, HDF5's file locking never comes into play, and a reader never blocks the writer.
"""

import contextlib
import io
import json
import os
import shutil
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.ranges import Ranges
from mlmc_hpc.statistics.tally import Tally, Timing, Witness

FORMAT, FORMAT_VERSION = "mlmc_hpc run", 1
_DOCUMENTS = ("study", "identity", "model", "software", "result")


@dataclass
class RunRecord:
    study: dict[str, Any]  # as last run
    identity: dict[str, Any]  # the keys that decide what a sample is
    model: dict[str, Any]  # the attributes of its Model
    software: dict[str, str]
    revision: str = ""  # changes when the model's code does; empty if that cannot be known
    result: dict[str, Any] = field(default_factory=dict)
    layout: Layout | None = None
    tallies: list[Tally] = field(default_factory=list)


def write(path: Path, record: RunRecord) -> None:
    image = io.BytesIO()
    # From HDF5 1.10 on, all metadata carries checksums.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        _write_record(file, record)
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as stream:
            with contextlib.suppress(OSError):
                shutil.copymode(path, partial)
            stream.write(image.getbuffer())
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError:
        partial.unlink(missing_ok=True)
        raise


def read(path: Path) -> RunRecord:
    try:
        with path.open("rb") as stream:
            try:
                with h5py.File(stream, "r") as file:
                    _check_format(path, file)
                    return _read_record(file)
            except InputError:
                raise
            except Exception as error:  # HDF5 reports damage as any of several errors
                raise InputError(
                    f"{path} is damaged, or is not a run file ({error}). It was left as it is: "
                    "restore it from a backup, or choose another output."
                ) from None
    except OSError as error:
        raise InputError(f"cannot read the run file {path}: {error.strerror}") from None


def _check_format(path: Path, file: h5py.File) -> None:
    if file.attrs.get("format") not in (FORMAT, FORMAT.encode()):
        raise InputError(f"{path} is an HDF5 file, but not a run file: choose another output")
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this mlmc_hpc reads only up to "
            f"{FORMAT_VERSION}: upgrade to a newer release. The file was left as it is."
        )


def _write_record(file: h5py.File, record: RunRecord) -> None:
    # Strings have a fixed length, since HDF5 keeps no checksums for the other kind.
    file.attrs["format"] = np.bytes_(FORMAT)
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["revision"] = np.bytes_(record.revision)
    for name in _DOCUMENTS:
        _put_json(file, name, getattr(record, name))
    _put_json(file, "quantities", record.layout and record.layout.shapes)
    levels = file.create_group("levels")
    for number, tally in enumerate(record.tallies):
        level = levels.create_group(str(number))
        level.attrs.update(target=tally.target, ranks=tally.ranks, **asdict(tally.timing))
        _put(level, "done", np.array(list(tally.done), np.int64).reshape(-1, 2))
        _put_moments(level, "moments", tally.moments)
        for rung, moments in tally.ahead.items():
            _put_moments(level, f"ahead/{rung}", moments)
        if tally.failures:
            _put_json(level, "failures", sorted(tally.failures.items()))
        if tally.facts:
            _put_json(level, "fields", tally.facts)
        if tally.witness is not None:
            _put(level, "witness", tally.witness.values).attrs["index"] = tally.witness.index


def _read_record(file: h5py.File) -> RunRecord:
    shapes = _get_json(file, "quantities")
    return RunRecord(
        **{name: _get_json(file, name) for name in _DOCUMENTS},
        revision=file.attrs["revision"].decode(),
        layout=shapes and Layout({name: tuple(shape) for name, shape in shapes.items()}),
        tallies=[_read_tally(file[f"levels/{number}"]) for number in range(len(file["levels"]))],
    )


def _read_tally(level: h5py.Group) -> Tally:
    # `in` and `get` take a damaged link for a missing one; listing the members does not.
    members = list(level)
    rungs = list(level["ahead"]) if "ahead" in members else []
    return Tally(
        target=int(level.attrs["target"]),
        done=Ranges(level["done"][()].tolist()),
        moments=_get_moments(level["moments"]),
        ahead={int(rung): _get_moments(level["ahead"][rung]) for rung in rungs},
        failures=dict(_get_json(level, "failures")) if "failures" in members else {},
        timing=Timing(**{each.name: level.attrs[each.name].item() for each in fields(Timing)}),
        ranks=int(level.attrs["ranks"]),
        witness=_get_witness(level["witness"]) if "witness" in members else None,
        facts=_get_json(level, "fields") if "fields" in members else {},
    )


def _put(group: h5py.Group, name: str, array: np.ndarray) -> h5py.Dataset:
    chunks = {"chunks": array.shape, "fletcher32": True} if array.size else {}
    return group.create_dataset(name, data=array, **chunks)


def _put_moments(group: h5py.Group, name: str, moments: Moments) -> None:
    _put(group, name, moments.table).attrs["count"] = moments.count


def _get_moments(dataset: h5py.Dataset) -> Moments:
    return Moments(int(dataset.attrs["count"]), dataset[()])


def _get_witness(dataset: h5py.Dataset) -> Witness:
    return Witness(int(dataset.attrs["index"]), dataset[()])


def _put_json(group: h5py.Group, name: str, value: object) -> None:
    _put(group, name, np.array([json.dumps(value).encode()]))


def _get_json(group: h5py.Group, name: str) -> Any:
    return json.loads(group[name][0])

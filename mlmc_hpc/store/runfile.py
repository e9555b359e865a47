"""The HDF5 run file. docs/run-file.md gives its layout.

A file is built in memory, written beside its place and renamed into it. So the last checkpoint
always opens, HDF5's file locking never comes into play, and a reader never blocks the writer.
"""

import contextlib
import io
import os
import shutil
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.mcmc.ensemble import Ensemble
from mlmc_hpc.statistics.histogram import Frame
from mlmc_hpc.statistics.layout import Layout
from mlmc_hpc.statistics.moments import Moments
from mlmc_hpc.statistics.ranges import Ranges
from mlmc_hpc.statistics.replicates import Replicates, Sums, Weighted
from mlmc_hpc.statistics.tally import Tally, Timing, Witness
from mlmc_hpc.statistics.terms import Telescope
from mlmc_hpc.store import pictures
from mlmc_hpc.store.datasets import get_json, get_tree, put, put_json, put_tree
from mlmc_hpc.store.timeline import Timeline

FORMAT, FORMAT_VERSION = "mlmc_hpc run", 2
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
    tallies: dict[int, Tally] = field(default_factory=dict)  # by term
    telescope: Telescope | None = None
    frames: dict[str, Frame] = field(default_factory=dict)
    ensembles: dict[int, Ensemble] = field(default_factory=dict)  # by term
    solutions: dict[str, pictures.Field] = field(default_factory=dict)
    timeline: Timeline | None = None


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
    with _opened(path) as file:
        return _read_record(file)


def read_timeline(path: Path) -> Timeline | None:
    with _opened(path) as file:
        return pictures.get_timeline(file)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with path.open("rb") as stream:
            try:
                with h5py.File(stream, "r") as file:
                    _check_format(path, file)
                    yield file
            except InputError:
                raise
            except Exception as error:  # HDF5 reports damage as any of several errors
                if path.suffix == ".toml":
                    raise InputError(
                        f"{path} is a study, not a run file, such as {path.with_suffix('.h5')}"
                    ) from None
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
        put_json(file, name, getattr(record, name))
    put_json(file, "quantities", record.layout and record.layout.shapes)
    put_json(file, "telescope", record.telescope and asdict(record.telescope))
    put_json(file, "frames", {name: frame._asdict() for name, frame in record.frames.items()})
    pictures.put_solutions(file, record.solutions)
    pictures.put_timeline(file, record.timeline)
    levels, alone = file.create_group("levels"), file.create_group("alone")
    for term, tally in record.tallies.items():
        level = (alone if term < 0 else levels).create_group(str(abs(term)))
        level.attrs.update(target=tally.target, ranks=tally.ranks, **asdict(tally.timing))
        put(level, "done", np.array(list(tally.done), np.int64).reshape(-1, 2))
        _put_statistics(level, tally.moments, tally.sums)
        for rung, statistics in tally.ahead.items():
            _put_statistics(level.create_group(f"ahead/{rung}"), *statistics)
        if tally.failures:
            put_json(level, "failures", sorted(tally.failures.items()))
        if tally.facts:
            put_json(level, "fields", tally.facts)
        if tally.witness is not None:
            put(level, "witness", tally.witness.values).attrs["index"] = tally.witness.index
        if term in record.ensembles:
            put_tree(level.create_group("chains"), record.ensembles[term])


def _read_record(file: h5py.File) -> RunRecord:
    shapes, telescope = get_json(file, "quantities"), get_json(file, "telescope")
    terms = {
        sign * number: file[f"{group}/{number}"]
        for group, sign in (("levels", 1), ("alone", -1))
        for number in sorted(map(int, file[group]))
    }
    return RunRecord(
        **{name: get_json(file, name) for name in _DOCUMENTS},
        revision=file.attrs["revision"].decode(),
        layout=shapes and Layout({name: tuple(shape) for name, shape in shapes.items()}),
        tallies={term: _read_tally(level) for term, level in terms.items()},
        ensembles={
            t: get_tree(e["chains"], Ensemble) for t, e in terms.items() if "chains" in list(e)
        },
        telescope=telescope and Telescope(**telescope),
        frames={name: Frame(**frame) for name, frame in get_json(file, "frames").items()},
        solutions=pictures.get_solutions(file),
        timeline=pictures.get_timeline(file),
    )


def _read_tally(level: h5py.Group) -> Tally:
    # `in` and `get` take a damaged link for a missing one; listing the members does not.
    members = list(level)
    rungs = list(level["ahead"]) if "ahead" in members else []
    moments, sums = _get_statistics(level)
    return Tally(
        target=int(level.attrs["target"]),
        done=Ranges(level["done"][()].tolist()),
        moments=moments,
        sums=sums,
        ahead={int(rung): _get_statistics(level["ahead"][rung]) for rung in rungs},
        failures=dict(get_json(level, "failures")) if "failures" in members else {},
        timing=Timing(**{each.name: level.attrs[each.name].item() for each in fields(Timing)}),
        ranks=int(level.attrs["ranks"]),
        witness=_get_witness(level["witness"]) if "witness" in members else None,
        facts=get_json(level, "fields") if "fields" in members else {},
    )


def _put_statistics(group: h5py.Group, moments: Moments, sums: Sums) -> None:
    put(group, "moments", moments.table).attrs["count"] = moments.count
    if sums:
        # Numbered, since a user's name may be anything.
        put_json(group, "channels", list(sums))
    for number, replicates in enumerate(sums.values()):
        for name, array in vars(replicates).items():
            put(group, f"sums/{number}/{name}", np.atleast_1d(array))


def _get_statistics(group: h5py.Group) -> tuple[Moments, Sums]:
    sums = Sums()
    for number, key in enumerate(get_json(group, "channels") if "channels" in list(group) else []):
        arrays = {
            name: group[f"sums/{number}/{name}"][()] for name in list(group[f"sums/{number}"])
        }
        if "log_scale" in arrays:
            sums[tuple(key)] = Weighted(**arrays | {"log_scale": arrays["log_scale"].item()})
        else:
            sums[tuple(key)] = Replicates(**arrays)
    return Moments(int(group["moments"].attrs["count"]), group["moments"][()]), sums


def _get_witness(dataset: h5py.Dataset) -> Witness:
    return Witness(int(dataset.attrs["index"]), dataset[()])

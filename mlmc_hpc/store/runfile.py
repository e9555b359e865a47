"""The HDF5 run file. docs/run-file.md gives its layout.

A file is built in memory, written beside its place and renamed into it. So the last checkpoint
always opens, HDF5's file locking never comes into play, and a reader never blocks the writer.
"""

import contextlib
import io
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mlmc_hpc.errors import InputError
from mlmc_hpc.layout import Layout
from mlmc_hpc.maps.overlay import Overlay
from mlmc_hpc.sections import as_list
from mlmc_hpc.statistics.accumulator import Accumulator
from mlmc_hpc.statistics.histogram import Bins
from mlmc_hpc.statistics.terms import Telescope, Term
from mlmc_hpc.store import pictures
from mlmc_hpc.store.accumulators import get_accumulator, put_accumulator
from mlmc_hpc.store.datasets import get_json, get_tree, put_json, put_tree
from mlmc_hpc.store.timeline import Timeline
from mlmc_hpc.store.trees import Format, Tree

FORMAT, FORMAT_VERSION = "mlmc_hpc run", 3
_DOCUMENTS = ("study", "identity", "model", "software", "result")


@dataclass(frozen=True)
class Sources:
    """Digests of what the samples came from, by name."""

    python: str
    code: dict[str, str]  # of functions, and of the values that they use
    files: dict[str, str | None]  # None for one that the run itself writes


@dataclass
class RunRecord:
    study: dict[str, Any]  # as last run
    identity: dict[str, Any]  # the keys that decide what a sample is
    model: dict[str, Any]  # the attributes of its Model
    software: dict[str, str]
    revision: str = ""  # changes when the model's code does; empty if that cannot be known
    result: dict[str, Any] = field(default_factory=dict)
    layout: Layout | None = None
    accumulators: dict[Term, Accumulator] = field(default_factory=dict)  # by term
    telescope: Telescope | None = None
    bins: dict[str, Sequence[Bins]] = field(default_factory=dict)  # by output and component
    # A method's further state: by a name of its own and then by term, or of the whole run.
    trees: dict[str, dict[Term, Tree]] = field(default_factory=dict)
    state: Tree = None
    solutions: dict[str, pictures.Field] = field(default_factory=dict)
    overlay: Overlay | None = None
    timeline: Timeline | None = None
    sources: Sources | None = None
    doubts: list[str] = field(default_factory=list)  # about changes that repeats did not rule out
    format_version: int = FORMAT_VERSION  # as read; it is always written in the latest
    path: Path | None = None  # that it was read from

    def restored(self, name: str, form: Format) -> dict[Term, Any]:
        return {term: form.value(tree) for term, tree in self.trees.get(name, {}).items()}


_TELESCOPE = Format(Telescope, "base top extrapolation")
_BINS = Format(Bins, "centre scale shift spread")
_SOURCES = Format(Sources, "python code files")


def write(path: Path, record: RunRecord) -> None:
    image = io.BytesIO()
    # From HDF5 1.10 on, all metadata carries checksums.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        _write_record(file, record)
    _replace(path, image)


def put_back(path: Path, content: bytes, with_replays: bool) -> None:
    """What the file held earlier."""
    image = io.BytesIO(content)
    if not with_replays:
        with h5py.File(image, "r+") as file:
            for level in (*file["levels"].values(), *file.get("alone", {}).values()):
                if "replay" in level:
                    del level["replay"]
    _replace(path, image)


def _replace(path: Path, image: io.BytesIO) -> None:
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
        return replace(_read_record(file), path=path)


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
    put_json(file, "telescope", record.telescope and _TELESCOPE.tree(record.telescope))
    frames = {name: [*map(_BINS.tree, bins)] for name, bins in record.bins.items()}
    put_json(file, "frames", {name: each if each[1:] else each[0] for name, each in frames.items()})
    put_json(file, "sources", record.sources and _SOURCES.tree(record.sources))
    put_json(file, "doubts", record.doubts)
    pictures.put_solutions(file, record.solutions)
    pictures.put_overlay(file, record.overlay)
    pictures.put_timeline(file, record.timeline)
    levels, alone = file.create_group("levels"), file.create_group("alone")
    for term, accumulator in record.accumulators.items():
        level = (alone if term.could_be_paired else levels).create_group(str(term.level))
        put_accumulator(level, accumulator)
        for name, by_term in record.trees.items():
            if term in by_term:
                put_tree(level.create_group(name), by_term[term])
    if record.state is not None:
        put_tree(file.create_group("state"), record.state)


def _read_record(file: h5py.File) -> RunRecord:
    shapes, telescope = get_json(file, "quantities"), get_json(file, "telescope")
    terms = {
        Term.of_stream(sign * number): file[f"{group}/{number}"]
        for group, sign in (("levels", 1), ("alone", -1))
        for number in sorted(map(int, file[group]))
    }
    version = int(file.attrs["format_version"])
    sources = get_json(file, "sources") if version >= 3 else None
    return RunRecord(
        **{name: get_json(file, name) for name in _DOCUMENTS},
        revision=file.attrs["revision"].decode(),
        layout=shapes and Layout({name: tuple(shape) for name, shape in shapes.items()}),
        accumulators={term: get_accumulator(level) for term, level in terms.items()},
        trees=_read_trees(terms),
        state=get_tree(file["state"]) if "state" in list(file) else None,
        telescope=telescope and _TELESCOPE.value(telescope),
        bins={
            name: [*map(_BINS.value, as_list(each))]
            for name, each in get_json(file, "frames").items()
        },
        solutions=pictures.get_solutions(file),
        overlay=pictures.get_overlay(file),
        timeline=pictures.get_timeline(file),
        format_version=version,
        sources=sources and _SOURCES.value(sources),
        doubts=get_json(file, "doubts") if version >= 3 else [],
    )


def _read_trees(terms: dict[Term, h5py.Group]) -> dict[str, dict[Term, Tree]]:
    trees: dict[str, dict[Term, Tree]] = {}
    for term, level in terms.items():
        for name in list(level):
            if isinstance(level[name], h5py.Group) and "tree" in list(level[name]):
                trees.setdefault(name, {})[term] = get_tree(level[name])
    return trees

"""`mlmc-hpc sample`. A model's exception passes through, for `python -m pdb` to catch."""

import argparse
import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mlmc_hpc.cli.output import raster_options, reserve_stdout
from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.estimators.base import MOST_SAMPLES
from mlmc_hpc.maps.collection import Maps, require_replaceable, write_geotiffs, write_paraview
from mlmc_hpc.maps.overlay import Overlay, check_crs
from mlmc_hpc.methods.monte_carlo.batch import Batch
from mlmc_hpc.methods.monte_carlo.keys import Keys
from mlmc_hpc.methods.monte_carlo.points import points_of
from mlmc_hpc.model import Model
from mlmc_hpc.parallel.group_comm import GroupComm
from mlmc_hpc.parallel.level_evaluator import LevelEvaluator
from mlmc_hpc.parallel.tasks import Task
from mlmc_hpc.parallel.world import World
from mlmc_hpc.points.inputs import Points
from mlmc_hpc.results.maps import NO_FIELDS, sample_map
from mlmc_hpc.results.result import to_json
from mlmc_hpc.results.text import printable, table
from mlmc_hpc.runs.job import Job
from mlmc_hpc.runs.sizing import require_memory_alone
from mlmc_hpc.sections import MOST_LEVELS
from mlmc_hpc.statistics.accumulator import COARSE, DIFFERENCE, FINE
from mlmc_hpc.statistics.terms import Term
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study

_RASTERS = (".tif", ".tiff")


def main(options: argparse.Namespace) -> int:
    """Under a launcher, all ranks share the sample."""
    answer, world = reserve_stdout(), World.detect()
    level, index = options.level, options.index
    study = world.from_root(lambda: read_study(options.study, options.set))
    job = world.everywhere(lambda: build_job(study, options.study.parent))
    levels = job.model.levels or MOST_LEVELS
    for flag, value, limit in (("--level", level, levels), ("--index", index, MOST_SAMPLES)):
        if not 0 <= value < limit:
            raise InputError(f"{flag}: is {value}, but should be from 0 to {limit - 1}")
    if world.size > 1 and not job.model.parallel:
        raise InputError("ranks cannot share a sample of this model: run it without a launcher")
    raster_options(options, bool(options.output) and options.output.suffix in _RASTERS)
    if options.output:
        world.on_root(lambda: _require_fields_and_a_file(job.model, options.output, options.crs))
    require_memory_alone(job, level, world.size)
    world.everywhere(lambda: job.start_up([world.size], world.rank == 0))

    keys, seed = job.settings.estimator, job.settings.seed
    points = points_of(keys, seed, job.directory) if isinstance(keys, Keys) else Points(seed)
    term = Term.alone(level) if options.alone else Term.pair(level)
    with world.aborting_on_error():
        built, group_comm = job.model.build(level, world.comm), GroupComm(world.comm, (0,))
        evaluator = LevelEvaluator(built, level, tuple(job.model.meshes), group_comm)
        batch = Batch.run(evaluator, points, Task(term, index, index + 1))
        batch.complete(evaluator)
        fields = _whole_fields(batch, evaluator) if options.output else {}
        built.close()
    if world.rank:
        return 0
    layout, values = batch.layout, batch.samples
    rows = {"fine": FINE}
    if term.is_pair:
        rows |= {"coarse": COARSE, "difference": DIFFERENCE}
    outputs = {title: layout.split(values[row, :, 0]) for title, row in rows.items()}
    if options.json:
        text = json.dumps({"level": level, "index": index, **to_json(outputs)})
    else:
        lines = [
            [printable(name), *(str(outputs[title][name].tolist()) for title in rows)]
            for name in layout.shapes
        ]
        text = table(["quantity", *rows], lines)
    print(text, file=answer, flush=True)
    for path in _write(fields, job, options) if fields else ():
        print(f"Wrote {path}", file=sys.stderr)
    if not np.isfinite(values).all():
        raise RunError(batch.fault(0))
    return 0


def _require_fields_and_a_file(model: Model, path: Path, crs: str | None) -> None:
    if not model.meshes:
        raise InputError(f"--output: this model {NO_FIELDS}")
    if path.suffix not in (".vtu", *_RASTERS) or not path.parent.is_dir():
        raise InputError(
            f"--output: is {path}, but should be a .vtu file or a .tif file, in an existing "
            "directory"
        )
    if path.suffix in _RASTERS:
        require_replaceable([path])
    if crs is not None:
        check_crs("--crs", crs)


def _whole_fields(batch: Batch, evaluator: LevelEvaluator) -> dict[tuple[str, int], np.ndarray]:
    """Collective. On the leader, [copy, point] by name and member of the pair."""
    fields = {(name, row - FINE): each[..., 0].T for (name, row), each in batch.solutions.items()}
    parts = {key: [each] for key, each in fields.items() if key[0] in evaluator.built.local_points}
    return fields | {key: whole for key, (whole,) in evaluator.gather(parts).items()}


def _write(
    fields: dict[tuple[str, int], np.ndarray], job: Job, options: argparse.Namespace
) -> Iterator[Path]:
    """Each field and each member has its own mesh, and so its own file."""
    output, overlay = options.output, job.overlay or Overlay()
    maps, paths = {}, {}
    for (name, member), copies in fields.items():
        number = list(job.model.meshes).index(name)
        stem = output.stem + (f"-{number + 1}" if number else "") + "-coarse" * member
        first = sample_map(job.model, name, options.level - member, copies[0], overlay)
        found = [replace(first, values=values) for values in copies]
        if output.suffix == ".vtu":
            titled = dict(zip((name, f"{name} antithetic"), found, strict=False))
            write_paraview(output.with_stem(stem), titled)
            yield output.with_stem(stem)
        else:
            for each, key in zip(found, (stem, f"{stem}-antithetic"), strict=False):
                maps[key], paths[key] = each, output.with_stem(key)
    if maps:
        write_geotiffs(Maps(maps, overlay), paths, **raster_options(options, True))
        yield from paths.values()

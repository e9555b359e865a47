"""The `mlmc-hpc` command. Each subcommand's module loads only when it is chosen."""

import argparse
import gc
import importlib
import os
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from types import ModuleType

from mlmc_hpc import __version__
from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.machine.launcher import leave_if_alone
from mlmc_hpc.machine.threads import ONE_THREAD, thread_count_is_set
from mlmc_hpc.parallel.signals import StopSignals

_STATUS = (
    "exit status: 0 done, 1 failed, 2 bad input, 3 finished without reaching the tolerance, "
    "75 stopped early and resumable"
)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments, argparse.Namespace(began=time.monotonic()))
    # PETSc reads the command line when a model imports it.
    del sys.argv[1:]
    leave_if_alone()
    # Both come before the slow imports, during which BLAS starts threads and signals may arrive.
    if not thread_count_is_set():
        os.environ.update(ONE_THREAD)
    samples = options.command in ("run", "check")
    with StopSignals() if samples else nullcontext() as options.signals:
        try:
            return int(_load(options.command).main(options))
        except (InputError, RunError) as error:
            return complain(error)


def complain(error: InputError | RunError, aloud: bool = True) -> int:
    if aloud:
        print(f"mlmc-hpc: error: {error}", file=sys.stderr, flush=True)
    return error.status


def _load(command: str) -> ModuleType:
    """Modules are never garbage, and searching them for it is a tenth of a short run."""
    gc.disable()
    try:
        return importlib.import_module(f"mlmc_hpc.cli.{command}")
    finally:
        gc.freeze()
        gc.enable()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "mlmc-hpc",
        description="Multilevel Monte Carlo, from a laptop to a cluster.",
        epilog=_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"mlmc-hpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.add_argument("--json", action="store_true", help="print one JSON object instead")
        return added

    init = command("init", "write an example study and its files here, or list the examples")
    run = command("run", "run a study, or resume or extend its run")
    check = command("check", "test a study's levels: their rates, coupling and saving")
    sample = command("sample", "rerun one named sample serially, as for a debugger")
    synthesize = command("synthesize", "make a study's observations from a draw on a fine level")
    status = command("status", "show a run file, also while its job is running")
    report = command("report", "write a run's estimates and figures as one HTML page")
    maps = command("maps", "write a run's whole fields and their statistics as GeoTIFF files")
    plan = command("plan", "predict the time and cost of a larger run from a pilot run")
    command("doctor", "check MPI, PETSc, HDF5, threads and caches")

    for each in (run, check, sample, synthesize):
        each.add_argument("study", type=Path, metavar="STUDY.toml")
    for each in (status, report, maps, plan):
        each.add_argument("run_file", type=Path, metavar="RUN.h5")
    for each in (run, check, sample, synthesize, plan):
        each.add_argument(
            "--set",
            action="extend",
            nargs="+",
            default=[],
            metavar="KEY=VALUE",
            help="override keys of the study, as in estimator.tolerance=0.001",
        )
    init.add_argument("example", nargs="?", metavar="EXAMPLE")
    report.add_argument("--output", type=Path, metavar="PAGE.html", help="default: RUN.html")
    report.add_argument(
        "--export", type=Path, metavar="DIRECTORY", help="also save each figure, and tables as CSV"
    )
    report.add_argument("--format", choices=("pdf", "png"), help="of those figures; default: pdf")
    report.add_argument(
        "--quantity", action="append", metavar="NAME", help="draw this one; may be repeated"
    )
    maps.add_argument("--output", type=Path, metavar="DIRECTORY", help="default: RUN-maps")
    maps.add_argument("--format", choices=("tif", "vtu"), default="tif", help="vtu is for ParaView")
    for each in (report, maps, sample):
        each.add_argument("--height", type=float, metavar="Z", help="of maps in three dimensions")
    for each in (maps, sample):
        each.add_argument("--resolution", type=float, metavar="SIZE", help="the side of a pixel")
        each.add_argument("--crs", help="the coordinate reference system, such as EPSG:32613")
    run.epilog = _STATUS
    run.add_argument("--output", type=Path, metavar="RUN.h5", help="default: STUDY.h5")
    run.add_argument("--time-limit", metavar="TIME", help="stop after these seconds, or H:MM:SS")
    sample.add_argument("--level", type=int, required=True)
    sample.add_argument("--index", type=int, required=True)
    sample.add_argument("--alone", action="store_true", help="a sample without a coarse partner")
    sample.add_argument(
        "--output", type=Path, metavar="FILE", help="write its whole fields, as .vtu or .tif"
    )
    synthesize.add_argument("--level", type=int, required=True, help="finer than the run's")
    synthesize.add_argument(
        "--output", type=Path, metavar="DATA.csv", help="default: observations.file"
    )
    check.add_argument("--output", type=Path, metavar="RUN.h5", help="keep the samples in a file")
    check.add_argument("--time-limit", metavar="TIME", help="stop after these seconds, or H:MM:SS")
    check.add_argument("--levels", type=int, help="how many; default: 5, or min_level + 4")
    check.add_argument("--samples", type=int, help="on every level; default: 2,000 down to 125")
    plan.add_argument("--tolerance", type=float, help="for all quantities and statistics")
    plan.add_argument("--ranks", type=int, required=True)
    plan.add_argument("--ranks-per-node", type=int, metavar="RANKS", help="default: one node")
    return parser

"""`mlmc-hpc report`"""

import argparse
import os
from pathlib import Path

from mlmc_hpc.cli.output import show_files
from mlmc_hpc.errors import InputError, RunError
from mlmc_hpc.report.contents import Contents, require_quantities
from mlmc_hpc.report.page import OPENING, file_names, page
from mlmc_hpc.report.sheets import sheets
from mlmc_hpc.results.plot import house_style
from mlmc_hpc.runs.stored import open_run

_PRINT_DPI = 300


def main(options: argparse.Namespace) -> int:
    if options.format and not options.export:
        raise InputError("--format: is that of exported figures, so it needs --export DIRECTORY")
    result, record = open_run(options.run_file)
    require_quantities(result, options.quantity or (), "--quantity")
    contents = Contents(result, record, options.quantity or (), options.height)
    output, kind = options.output or options.run_file.with_suffix(".html"), options.format or "pdf"
    _prepare(output, options.export)
    tables = sheets(result)
    with house_style():
        sections = list(contents)
        files = {output: page(options.run_file.name, result, record, sections, tables).encode()}
        if directory := options.export:
            stems = file_names(sections)
            for plot in (plot for section in sections for plot in section.plots):
                files[directory / f"{stems[plot.name]}.{kind}"] = plot.image(kind, _PRINT_DPI)
            files |= {directory / f"{name}.csv": content for name, content in tables.items()}
    for path, content in files.items():
        _write(path, content)
    show_files(list(files), options.json)
    return 0


def _prepare(output: Path, directory: Path | None) -> None:
    """Only an earlier report is replaced, so a slip cannot cost a run file or a study."""
    try:
        if output.exists():
            if not output.is_file():
                raise OSError(0, "it is a directory or a device, not a file")
            with output.open("rb") as stream:
                if not OPENING.encode().startswith(stream.read(len(OPENING))):
                    raise OSError(0, "it exists, and is not a report")
        if not output.parent.is_dir() and output.parent != directory:
            raise OSError(0, "its directory does not exist")
    except OSError as error:
        raise InputError(f"--output: cannot write {output}: {error.strerror}") from None
    try:
        if directory:
            directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--export: cannot make {directory}: {error.strerror}") from None


def _write(path: Path, content: bytes) -> None:
    """A browser that reloads the page sees the old one or the new one."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".report-{os.getpid()}.partial")
    try:
        try:
            partial.write_bytes(content)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None

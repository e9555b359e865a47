"""`mlmc-hpc maps`"""

import argparse
import sys

from mlmc_hpc.cli.output import raster_options, show_files
from mlmc_hpc.results.display import warning_lines
from mlmc_hpc.runs.stored import load


def main(options: argparse.Namespace) -> int:
    raster = raster_options(options, options.format == "tif")
    result, stem = load(options.run_file), options.run_file.stem
    maps, directory = result.maps(), options.output or options.run_file.with_name(f"{stem}-maps")
    if options.format == "tif":
        paths = maps.to_geotiff(directory, **raster)
    else:
        paths = maps.to_paraview(directory)
    show_files(paths, options.json)
    # The files travel without the report, and so without its warnings.
    notes, overlay = warning_lines(result), result._context.overlay
    if options.format == "tif" and not (options.crs or (overlay and overlay.crs)):
        notes.append("note: these files have no coordinate reference system; --crs gives one")
    for line in notes:
        print(line, file=sys.stderr)
    return 0

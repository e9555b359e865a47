"""Levels for a MODFLOW 6 model that already exists, on a structured grid.

Level l splits each cell into n × n children, with n = 2^l, and keeps the layers and the time
steps. Every child has its parent's properties and boundaries. Rates and conductances, which are
totals over a cell, are divided by n². The model's own files are only read.
"""

import csv
import inspect
import shutil
import subprocess
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mlmc_hpc as mh

try:
    import flopy
    from flopy.mf6.data.mfdata import MFData, MFTransient
except ImportError:
    raise mh.InputError("FloPy is missing: pip install flopy") from None

TOTALS = {"wel": "q", "riv": "cond", "drn": "cond", "ghb": "cond"}  # the column to share out
REFINED = {"dis", "ic", "npf", "sto", "chd", "rch", "rcha", "evt", "evta", *TOTALS}
OUTPUT = {"oc", "obs"}  # these are left out, as are options whose names have the words below
OUTPUT_WORDS = ("print_", "save_", "export_", "filerecord")


class Aquifer:
    """The simulation in `folder`. Arrays have MODFLOW's axes: (layers, rows, columns).

    lower, upper  the corners of a box around the grid, in the coordinates of its origin and angle
    cells         for a field on that box: on a uniform grid, each centre is then a vertex of it
    active        whether each original cell takes part in the flow
    """

    def __init__(self, folder):
        if not shutil.which("mf6"):
            raise mh.InputError("mf6 is not on PATH: conda install --channel conda-forge modflow6")
        if not Path(folder, "mfsim.nam").is_file():
            raise mh.InputError(f"folder: {folder} has no mfsim.nam, so is no MODFLOW 6 simulation")
        self._simulation = flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0)
        self._flow = flow = _only_model(self._simulation)
        self._grid = flow.modelgrid
        west, east, south, north = self._grid.extent
        self.lower, self.upper = [west, south], [east, north]
        self.cells = [2 * self._grid.ncol, 2 * self._grid.nrow]
        idomain, k = flow.dis.idomain.array, flow.npf.k.array
        self.active = np.full(k.shape, True) if idomain is None else idomain > 0
        # Inactive cells often hold 0 or −999, and a field needs a logarithm everywhere.
        self._k = np.where(self.active, k, np.median(k[self.active]))
        self._files = {}

    def centres(self, level):
        """Of a level's cells in plan, with the shape (rows, columns, 2)."""
        across, down = (
            _split_widths(each, 2**level) for each in (self._grid.delr, self._grid.delc)
        )
        x, y = np.meshgrid(across.cumsum() - across / 2, down.sum() - down.cumsum() + down / 2)
        return np.stack(self._grid.get_coords(x, y), axis=-1)

    def cell(self, points):
        """The original rows and columns of points (..., 2); outside the grid, the nearest ones."""
        x, y = self._grid.get_local_coords(*np.moveaxis(np.array(points, float), -1, 0))
        across, down = self._grid.delr.cumsum(), self._grid.delc.cumsum()
        return np.searchsorted(down[:-1], down[-1] - y), np.searchsorted(across[:-1], x)

    def k(self, level):
        """The model's own conductivity on a level, as a new array."""
        return _split_array(self._k, 2**level)

    def solve(self, level, k):
        """The heads and the budget of the last time step, for the conductivity k on a level.

        A head is the mean over an original cell, so their shape is the same on all levels. It is
        NaN if that cell is inactive, or any part of it is dry. The budget has net flows into the
        aquifer: by type, as "RIV", and by package, as "RIV(RIV-1)".
        """
        n, (layers, rows, columns) = 2**level, self._k.shape
        if np.shape(k) != (shape := (layers, rows * n, columns * n)):
            raise ValueError(f"k: has the shape {np.shape(k)}, but level {level} has {shape}")
        if level not in self._files:  # only once, since FloPy writes slower than mf6 solves
            self._files[level] = self._input_files(n)
        with TemporaryDirectory() as folder:
            for name, content in self._files[level].items():
                Path(folder, name).write_bytes(content)
            np.asarray(k).tofile(Path(folder, "k.txt"), "\n")
            _run_mf6(folder)
            with flopy.utils.HeadFile(Path(folder, "heads"), precision="double") as file:
                heads = file.get_data()
            budget = _net_flows(Path(folder, "budget"))
        heads[abs(heads) >= 1e30] = np.nan
        return heads.reshape(layers, rows, n, columns, n).mean(axis=(2, 4)), budget

    def _input_files(self, n):
        """The content of each but k.txt, by name."""
        mf6, periods = flopy.mf6, self._simulation.tdis.nper.data
        with TemporaryDirectory() as folder:
            simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
            simulation.simulation_data.float_precision = 15
            simulation.simulation_data.float_characters = 24
            for package in self._simulation.sim_package_list:
                type(package)(simulation, **_settings(package, periods))
            newton = self._flow.name_file.newtonoptions.get_data()
            flow = mf6.ModflowGwf(simulation, newtonoptions=newton)
            for package in self._flow.packagelist:
                if package.package_type in REFINED:
                    settings = _refined(package.package_type, _settings(package, periods), n)
                    type(package)(flow, pname=package.package_name, **settings)
            saved = {"head_filerecord": "heads", "budgetcsv_filerecord": "budget"}
            mf6.ModflowGwfoc(flow, saverecord={periods - 1: [("head", "last")]}, **saved)
            simulation.write_simulation(silent=True)
            return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def _only_model(simulation):
    """Refuses what would not be refined rightly."""
    models = [simulation.get_model(name) for name in simulation.model_names]
    if (kinds := [each.model_type for each in models]) != ["gwf6"]:
        raise mh.InputError(f"folder: must hold one flow model and no other, but has {kinds}")
    types = {each.package_type for each in (*simulation.sim_package_list, *models[0].packagelist)}
    if others := sorted(types - REFINED - OUTPUT - {"tdis", "ims"}):
        raise mh.InputError(f"folder: cannot refine a model with {', '.join(others).upper()}")
    return models[0]


def _settings(package, periods):
    """The keywords that would make this package again, without those for its output."""
    settings = {}
    for name in inspect.signature(type(package)).parameters:
        data = getattr(package, name, None)
        if not isinstance(data, MFData) or any(word in name for word in OUTPUT_WORDS):
            continue
        if isinstance(data, MFTransient):
            values = {
                period: data.get_data(key=period, apply_mult=True) for period in range(periods)
            }
            if given := {period: each for period, each in values.items() if each is not None}:
                settings[name] = given
        elif data.has_data():
            settings[name] = data.get_data(apply_mult=True)
    return settings


def _refined(kind, settings, n):
    settings.pop("maxbound", None)  # FloPy counts again
    if kind == "npf":
        k = settings["k"]
        settings["k"] = {"filename": "k.txt"}
        for name in {"k22", "k33"} & settings.keys():  # as ratios, they follow each sample's k
            if not settings.get(f"{name}overk"):
                settings[name] = settings[name] / np.where(k > 0, k, 1)
                settings[f"{name}overk"] = True

    def split(name, value):
        if name in ("nrow", "ncol"):
            return value * n
        if name in ("delr", "delc"):
            return _split_widths(value, n)
        if isinstance(value, dict):  # by stress period
            return {period: split(name, each) for period, each in value.items()}
        if name == "stress_period_data":
            return _split_list(value, n, TOTALS.get(kind))
        return _split_array(value, n) if getattr(value, "ndim", 0) >= 2 else value

    return {name: split(name, value) for name, value in settings.items()}


def _split_widths(widths, n):
    return np.repeat(widths / n, n)


def _split_array(values, n):
    return values.repeat(n, axis=-2).repeat(n, axis=-1)


def _split_list(entries, n, total):
    """An entry for each child of each listed cell, with 1 / n² of the column named `total`."""
    children = []
    for (layer, row, column), *values in entries.tolist():
        named = zip(entries.dtype.names[1:], values, strict=True)
        shared = [value / n**2 if name == total else value for name, value in named]
        children += [((layer, n * row + i, n * column + j), *shared) for i, j in np.ndindex(n, n)]
    return children


def _run_mf6(folder):
    """In a session of its own, so that Ctrl-C stops the study and fails no sample."""
    run = subprocess.run("mf6", cwd=folder, capture_output=True, start_new_session=True)
    if run.returncode:
        said = (run.stdout + run.stderr).decode(errors="replace").split("ERROR REPORT:")[-1]
        raise RuntimeError(f"mf6 ended with the status {run.returncode}: {said[-1000:]}")


def _net_flows(path):
    """From the last row of MODFLOW's budget table, whose columns are like RIV(RIV-1)_OUT."""
    *_, last = csv.DictReader(path.read_text().splitlines())
    flows = Counter()
    for column, value in last.items():
        package, _, direction = column.rpartition("_")
        if "(" in package:
            for name in (package, package.partition("(")[0]):
                flows[name] += float(value) if direction == "IN" else -float(value)
    return dict(flows)

"""Steady unconfined flow from a lake to a river, past a well field, by MODFLOW 6 in m and days."""

import functools
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mlmc_hpc as mh

try:
    import flopy
except ImportError:
    raise mh.InputError("FloPy is missing: pip install flopy") from None
if not shutil.which("mf6"):
    raise mh.InputError("mf6 is not on PATH: conda install --channel conda-forge modflow6")

RIVER, LAKE, RECHARGE, PUMPING = 30, 33, 3e-4, 400


def centres(level):  # (rows, columns, 2); thin outer columns put the shores on the very edges
    h = 125 / 2**level
    x, y = np.r_[0, np.arange(h / 2, 2000, h), 2000], np.arange(1000 - h / 2, 0, -h)
    return np.stack(np.meshgrid(x, y), axis=-1)


@functools.cache
def input_files(level):  # all but k.txt, and only once, since FloPy writes slower than mf6 solves
    n, h, rows, mf6 = 2**level, 125 / 2**level, range(8 << level), flopy.mf6
    river = [(0, i, 0, RIVER, 2 * h, RIVER - 5) for i in rows]
    lake = [(0, i, 16 * n + 1, LAKE) for i in rows]
    wells = [(0, 3 * n + i, 6 * n + 1 + j, -PUMPING / n**2) for i, j in np.ndindex(n, n)]
    with TemporaryDirectory() as folder:
        simulation = mf6.MFSimulation(sim_ws=folder)
        mf6.ModflowTdis(simulation)
        mf6.ModflowIms(simulation, outer_dvclose=1e-6, inner_dvclose=1e-7, relaxation_factor=0.97)
        flow, widths = mf6.ModflowGwf(simulation), [0.01, *[h] * 16 * n, 0.01]
        mf6.ModflowGwfdis(flow, nrow=8 * n, ncol=16 * n + 2, delr=widths, delc=h, top=50, botm=0)
        mf6.ModflowGwfic(flow, strt=RIVER)
        mf6.ModflowGwfnpf(flow, icelltype=1, k={"filename": "k.txt"})
        mf6.ModflowGwfrcha(flow, recharge=RECHARGE)
        mf6.ModflowGwfriv(flow, stress_period_data=river, pname="river")
        mf6.ModflowGwfchd(flow, stress_period_data=lake)
        mf6.ModflowGwfwel(flow, stress_period_data=wells)
        saved = {"head_filerecord": "heads", "budgetcsv_filerecord": "budget"}
        mf6.ModflowGwfoc(flow, saverecord=[("head", "last")], **saved)
        simulation.write_simulation(silent=True)
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def simulate(level, x):
    with TemporaryDirectory() as folder:  # one for each run, so that ranks never share a file
        for name, content in input_files(level).items():
            Path(folder, name).write_bytes(content)
        x["k"].tofile(Path(folder, "k.txt"), "\n")
        # In a session of its own, so that Ctrl-C stops the study and fails no sample.
        run = subprocess.run("mf6", cwd=folder, capture_output=True, start_new_session=True)
        if run.returncode:  # as when it does not converge; an exception is a failed sample
            said = (run.stdout + run.stderr).decode(errors="replace")[-300:]
            raise RuntimeError(f"mf6 ended with the status {run.returncode}: {said}")
        with flopy.utils.HeadFile(Path(folder, "heads"), precision="double") as file:
            heads = file.get_data()[0]
        budget = np.genfromtxt(Path(folder, "budget"), delimiter=",", names=True, deletechars="")
    if heads.min() < 0:
        raise RuntimeError("a cell fell dry, and MODFLOW turns off the wells in such cells")
    i, j = 6 << level, (8 << level) + 1  # four cells meet at the wetland, (1000, 250)
    baseflow = budget["RIV(RIVER)_OUT"] - budget["RIV(RIVER)_IN"]
    return {"wetland_head": heads[i - 1 : i + 1, j - 1 : j + 1].mean(), "baseflow": baseflow}


table = {"coordinates": ["x", "y"], "column": "k (m/d)", "scale": "raw"}
table["file"] = str(Path(__file__).with_name("modflow-wells.csv"))
law = {"covariance": "matern", "nu": 1.5, "mean": np.log(10), "variance": 0.5, "length": 400}
# Twice MODFLOW's cells, so that each of their centres is a vertex of the field's grid.
k = mh.RandomField([0, 0], [2000, 1000], [32, 16], conditioning=table, points=centres, **law)
model = mh.FunctionModel(
    simulate, {"k": k}, work=lambda level: 20 + 4**level
)  # mf6's start, its cells

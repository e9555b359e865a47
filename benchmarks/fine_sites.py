"""Sites on fine meshes, on one core: the cost per unknown, the iterations, and two baselines.

MODFLOW 6 needs FloPy, and `mf6` on PATH (conda-forge's `modflow6`).
"""

import functools
import re
import resource
import subprocess

import flopy
import numpy as np
from common import CASE_1, least_time, model_of, on_one_core, scratch, show

from mlmc_hpc.models.darcy.site.aquifer import Aquifer, Coefficients
from mlmc_hpc.models.darcy.site.engine import SiteEngine
from mlmc_hpc.noise import sample_inputs
from mlmc_hpc.results.text import duration

SIZES = {2: [(8, 4), (8, 5), (8, 6), (9, 7)], 3: [(4, 2), (4, 3), (9, 3)]}  # cells, level
ROUGH = "field.variance=8", f"field.length={1 / 64}"
RT0 = "model.element=rt0"
MODFLOW_SOLVERS = [
    {"complexity": "simple", "linear_acceleration": "cg", "relaxation_factor": relaxation}
    for relaxation in (0, 0.97, 0.99)
]


def engine_of(level: int, *settings: str) -> SiteEngine:
    return SiteEngine(model_of(CASE_1, RT0, *settings).site, level, "cg + multigrid")


def fields_of(engine: SiteEngine, *settings: str) -> list[np.ndarray]:
    """Two samples of k."""
    field, level = model_of(CASE_1, RT0, *settings).site.fields["field"], engine.part.level
    sampler = field.build(level, [engine.points], None)
    draws = (sample_inputs(1, level, n, n + 1, sampler.inputs) for n in range(2))
    return [np.exp(next(sampler.sample(xi))) for xi in draws]


def solves(engine: SiteEngine, *settings: str) -> tuple[int, float, int]:
    """The unknowns, the seconds of set-up and solve, and the most iterations."""
    seconds, iterations = [], []
    for k in fields_of(engine, *settings):
        fields = Coefficients(np.log(k), None, np.zeros((1, 0)))
        source = Aquifer(engine.properties, fields).source(with_wells=False)
        seconds.append(least_time(functools.partial(engine._solver.solve, k, source), 2))
        iterations.append(engine._solver.iterations)
    return source.size, float(np.mean(seconds)), max(iterations)


def scaling_row(dimension: int, cells: int, level: int) -> list[object]:
    mesh = f"model.dimension={dimension}", f"model.cells={cells}"
    engine = engine_of(level, *mesh)
    unknowns, seconds, iterations = solves(engine, *mesh)
    harder = [solves(engine, *mesh, *field)[2] for field in (ROUGH[:1], ROUGH)]
    size = f"{cells << level}{'²³'[dimension - 2]}"
    return [size, f"{unknowns:,}", duration(seconds / unknowns), iterations, *harder]


def pair_seconds(level: int, *settings: str) -> float:
    built = model_of(CASE_1, *settings).build(level, None)

    def sample() -> None:
        built.evaluate_pair(sample_inputs(1, level, 0, built.batch, built.inputs))

    sample()
    return least_time(sample, 3) / built.batch


def modflow(k: np.ndarray, options: dict[str, object]) -> tuple[float, float]:
    """The processor seconds of `mf6` alone, and the outflow. Fixed cells lie beside the box."""
    side = len(k)
    with scratch() as directory:
        simulation = flopy.mf6.MFSimulation(sim_ws=directory, verbosity_level=0)
        flopy.mf6.ModflowTdis(simulation)
        closure = {"outer_dvclose": 1, "inner_dvclose": 1e-8, "rcloserecord": 1e-6}
        flopy.mf6.ModflowIms(simulation, inner_maximum=5000, **closure, **options)
        flow = flopy.mf6.ModflowGwf(simulation)
        widths = np.pad(np.ones(side), 1, constant_values=1e-6) / side
        flopy.mf6.ModflowGwfdis(flow, nrow=side, ncol=side + 2, delr=widths, delc=1 / side)
        flopy.mf6.ModflowGwfic(flow, strt=np.tile(np.linspace(1, 0, side + 2), (1, side, 1)))
        padded = np.pad(k, [(0, 0), (1, 1)], "edge")[None]
        flopy.mf6.ModflowGwfnpf(flow, k={"data": padded, "filename": "k.bin", "binary": True})
        ends = [((0, row, at), h) for row in range(side) for at, h in ((0, 1), (side + 1, 0))]
        flopy.mf6.ModflowGwfchd(flow, stress_period_data=ends)
        flopy.mf6.ModflowGwfoc(flow, printrecord=[("budget", "all")])
        simulation.write_simulation(silent=True)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(["mf6"], cwd=directory, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        outflow = re.findall(r"TOTAL OUT =\s+(\S+)", (directory / "model.lst").read_text())[-1]
    return sum(after[:2]) - sum(before[:2]), float(outflow)


def beside_modflow(level: int) -> list[str]:
    side = 8 << level
    engine = engine_of(level)
    k = fields_of(engine)[0]
    by_square = np.zeros((side, side))
    np.add.at(by_square, tuple((engine.points * side).astype(int).T[::-1]), np.log(k[0]) / 2)
    theirs, outflow = min(modflow(np.exp(by_square), each) for each in MODFLOW_SOLVERS)
    own = engine(Coefficients(np.log(k), None, np.zeros((1, 0))))["outflow"][0]
    box, site = pair_seconds(level), pair_seconds(level, RT0)
    return [
        f"{side}²",
        duration(box),
        f"{duration(site)} ({site / box:.1f} times the box's)",
        f"{duration(theirs)} ({theirs / site:.1f} times the site's)",
        f"{abs(outflow / own - 1):.0e}",
    ]


if __name__ == "__main__":
    on_one_core()
    rows = [beside_modflow(level) for level in (4, 5, 6)]
    show(["cells", "a pair on the box", "on a site", "one MODFLOW solve", "outflows differ"], rows)
    rows = [scaling_row(d, *size) for d, sizes in SIZES.items() for size in sizes]
    show(["cells", "unknowns", "per unknown", "iterations", "σ² = 8", "and rough"], rows)

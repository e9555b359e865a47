"""Cost against tolerance: runs a study by several methods, fits the slopes and draws them.

Cost is the work that the model declares, with that of the samples that only chose the levels.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

HERE = Path(__file__).parent


def cost(study: str, method: str, tolerance: float, seed: int) -> float:
    changes = [f"estimator.method={method}", f"estimator.tolerance={tolerance}", f"seed={seed}"]
    with tempfile.TemporaryDirectory() as directory:
        command = [sys.executable, "-m", "mlmc_hpc", "run", HERE / study, "--json"]
        command += ["--output", Path(directory, "run.h5"), "--set", *changes]
        run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{study} with {', '.join(changes)} did not converge:\n{run.stderr}")
    result = json.loads(run.stdout)
    return sum(each["samples"] * each["cost"] for each in result["levels"] + result["probes"])


def draw(study: str, title: str, tolerances: dict[str, np.ndarray], seeds: int) -> None:
    """`tolerances` is by method, loosest first."""
    parser = argparse.ArgumentParser(description=f"Cost against tolerance: {title}.")
    parser.add_argument("--output", default=f"{Path(study).stem}-cost.png", help="PNG or PDF")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--points", type=int, help="take only so many of the loosest tolerances")
    options = parser.parse_args()

    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    for method, whole_range in tolerances.items():
        chosen = whole_range[: options.points]
        cases = [(study, method, each, seed) for each in chosen for seed in range(options.seeds)]
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            costs = list(pool.map(cost, *zip(*cases[::-1], strict=True)))[::-1]
        costs = np.reshape(costs, (len(chosen), -1))
        typical = np.exp(np.log(costs).mean(axis=1))
        slope = -np.polyfit(np.log(chosen), np.log(typical), 1)[0]
        print(f"{method}: slope {slope:.2f} from {chosen[0]:.3g} to {chosen[-1]:.3g}", flush=True)
        (line,) = axes.loglog(chosen, typical, "o-", label=f"{method}: slope {slope:.1f}")
        axes.loglog(chosen, costs, ".", color=line.get_color(), alpha=0.4)
    axes.set(title=title, xlabel="tolerance", ylabel="declared work")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(options.output, dpi=150)

"""Where a run of case 1 spends its processor time, level by level."""

import time
from collections import Counter, defaultdict
from typing import Any

from common import CASE_1, model_of, on_one_core, show

import mlmc_hpc as mh
from mlmc_hpc.fields.hartley import Hartley
from mlmc_hpc.methods.monte_carlo.sampler import Sampler
from mlmc_hpc.models.darcy.embedded import EmbeddedEngine
from mlmc_hpc.models.darcy.network import Network
from mlmc_hpc.points.inputs import Inputs
from mlmc_hpc.results.text import duration
from mlmc_hpc.solvers.multigrid import Multigrid
from mlmc_hpc.solvers.star_mesh import StarMesh

SAMPLES = [200000, 40000, 8000, 2000, 400, 100, 24, 8]
STAGES = {
    "noise": [(Inputs, "__call__")],
    "field": [(Hartley, "__call__")],
    "assembly": [(Network, "conductance"), (Network, "apply")],
    "solve": [(StarMesh, "__call__"), (Multigrid, "_solve")],
    "quantity": [(EmbeddedEngine, "_outputs")],
}
by_level: dict[int, Counter[str]] = defaultdict(Counter)
in_task: Counter[str] = Counter()


def clock(owner: type, name: str, stage: str) -> None:
    method = getattr(owner, name)

    def timed(*arguments: Any) -> Any:
        began = time.process_time()
        result = method(*arguments)
        in_task[stage] += time.process_time() - began
        if owner is Sampler:
            by_level[arguments[1].level].update(in_task)
            in_task.clear()
        return result

    setattr(owner, name, timed)


def row(level: int) -> list[object]:
    """The framework has what is left of the tasks' time."""
    seconds = by_level[level]
    shares = [seconds[stage] / seconds["task"] for stage in STAGES]
    percentages = (f"{share:.0%}" for share in (*shares, 1 - sum(shares)))
    return [8 << level, duration(seconds["task"] / SAMPLES[level]), *percentages]


if __name__ == "__main__":
    on_one_core()
    mh.estimate(model_of(CASE_1), samples=[8] * 4)  # loads the kernels
    for stage, methods in (STAGES | {"task": [(Sampler, "__call__")]}).items():
        for owner, name in methods:
            clock(owner, name, stage)
    mh.estimate(model_of(CASE_1), samples=SAMPLES)
    show(
        ["cells per side", "per sample", *STAGES, "framework"], list(map(row, range(len(SAMPLES))))
    )

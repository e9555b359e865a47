"""The whole fields of a finished run, and its files for ParaView."""

from pathlib import Path

import numpy as np

from mlmc_hpc.errors import RunError
from mlmc_hpc.maps import paraview
from mlmc_hpc.methods.base import Method
from mlmc_hpc.results.result import Solution
from mlmc_hpc.runs.job import Job


def solutions_of(job: Job, method: Method) -> dict[str, Solution]:
    """The method's, with quantiles in their order and probabilities from 0 to 1."""
    if not (found := method.solutions()):
        return {}
    from mlmc_hpc.statistics.functionals.fields import in_order

    values = in_order({n: each.values for n, each in found.items()}, method.problem.statistics)
    for name in values.keys() & (job.overlay.probabilities if job.overlay else ()):
        values[name] = np.clip(values[name], 0, 1)
    return {n: Solution(e.points, e.cells, values[n], e.std_error) for n, e in found.items()}


def write_solutions(job: Job, found: dict[str, Solution], run_file: Path) -> tuple[str, ...]:
    """One file for each field, with its statistics. Returns their paths."""
    from mlmc_hpc.results.maps import named_maps

    statistics = {name: each.model_dump() for name, each in job.settings.statistics.items()}
    by_solution = named_maps(found, statistics, job.overlay)
    asked = [each for parts in by_solution.values() for each in parts if each.component is not None]
    paths = []
    for number, name in enumerate(job.model.meshes):
        path = run_file.with_name(f"{run_file.stem}{f'-{number + 1}' if number else ''}.vtu")
        if path == run_file:
            path = path.with_name(path.name + ".vtu")
        ours = {each.name: each.map.values for each in asked if each.map.of == name}
        try:
            paraview.write(path, found[name].points, found[name].cells, ours)
        except OSError as error:
            raise RunError(
                f"cannot write {path}: {error.strerror}. The samples are saved; mend the cause "
                "and run again."
            ) from None
        paths.append(str(path))
    return tuple(paths)

"""The result that a run file holds."""

import os
from dataclasses import replace
from pathlib import Path

from mlmc_hpc.errors import InputError
from mlmc_hpc.methods.table import method_named
from mlmc_hpc.results.result import Result, RunContext, Solution, from_json
from mlmc_hpc.runs.crashes import account
from mlmc_hpc.store import runfile
from mlmc_hpc.store.lock import RunLock


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a run file, also while its job is running. No model's code is run."""
    return open_run(Path(path))[0]


def open_run(path: Path) -> tuple[Result, runfile.RunRecord]:
    """Both are of the same checkpoint."""
    # The lock is looked at first, or a job that ends in between would seem to have been killed.
    alive = RunLock(path).seems_held()
    last_job = [] if alive else account(path)
    if last_job and not path.exists():
        raise InputError(f"{path} has not been written yet. " + "\n".join(last_job))
    record = runfile.read(path)
    fields = {name: Solution(*each) for name, each in record.solutions.items()}
    result = replace(from_json(record.result), solutions=fields)
    # Formats 1 and 2 do not mark the whole fields and their statistics.
    sources = {name: each["of"] for name, each in record.study.get("statistics", {}).items()}
    for name, estimate in result.quantities.items():
        if sources.get(name, name) in record.model["meshes"]:
            result.quantities[name] = replace(estimate, is_norm=True)
    # A job that dies before its first checkpoint leaves the state of the one before it.
    if last_job or (result.state == "running" and not alive):
        warnings = [*result.warnings, *last_job]
        result = replace(result, state="killed", converged=False, warnings=warnings)
    method = method_named(result.method)
    context = RunContext(record.study, method.presentation, record.timeline, overlay=record.overlay)
    result = replace(result, _context=context)
    return method.reopened(result, record), record

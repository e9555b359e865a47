"""`mlmc-hpc status`"""

import argparse
from dataclasses import replace

from mlmc_hpc.cli.output import reserve_stdout, show
from mlmc_hpc.runs.result import from_json
from mlmc_hpc.store import runfile
from mlmc_hpc.store.lock import RunLock


def main(options: argparse.Namespace) -> int:
    # The lock is looked at first, or a job that ends in between would seem to have been killed.
    alive = RunLock(options.run_file).seems_held()
    result = from_json(runfile.read(options.run_file).result)
    if result.state == "running" and not alive:
        result = replace(result, state="killed")
    show(result, options.json, reserve_stdout())
    return 0

"""`mlmc-hpc status`"""

import argparse

from mlmc_hpc.cli.output import reserve_stdout, show
from mlmc_hpc.runs.stored import load


def main(options: argparse.Namespace) -> int:
    show(load(options.run_file), options.json, reserve_stdout())
    return 0

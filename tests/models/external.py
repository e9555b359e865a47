"""The named examples in docs/external.md, which need each other, and studies run in-process."""

import re
from dataclasses import replace
from time import monotonic
from unittest.mock import Mock

from mlmc_hpc.parallel.signals import StopSignals
from mlmc_hpc.parallel.world import World
from mlmc_hpc.runs.execute import execute
from mlmc_hpc.study.build import build_job
from mlmc_hpc.study.reader import read_study
from tests.support import ROOT

EXAMPLES = dict(
    re.findall(r"```\w+ (\S+)\n(.*?)```", (ROOT / "docs/external.md").read_text(), re.S)
)


def run_study(path, *changes):
    job = replace(build_job(read_study(path, changes), path.parent), output=path.with_suffix(".h5"))
    with StopSignals() as signals:
        result, ending = execute(job, World(None), signals, Mock(owns_process=False), monotonic())
    if ending.error:
        raise ending.error
    return result

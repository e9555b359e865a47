import os
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401 (so that its BLAS is loaded, and limited)
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.support import ROOT, Sandbox

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# On small matrices and a busy machine, BLAS threads spend their time waiting for each other.
threadpool_limits(1)


@pytest.fixture
def box(tmp_path):
    sandbox = Sandbox(tmp_path)
    yield sandbox
    sandbox.end_jobs()


@pytest.fixture
def boreholes():
    """The folder of GeoStat-DB's transmissivity tables, for tests marked `boreholes`."""
    folder = Path(os.environ.get("MLMC_HPC_BOREHOLES", ROOT.parent / "shared/data/boreholes"))
    if not folder.is_dir():
        pytest.skip("MLMC_HPC_BOREHOLES does not name the folder of GeoStat-DB's tables")
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A test that needs more than the basic install is selected by its marker, never skipped."""
    report = yield
    if report.skipped and not item.get_closest_marker("boreholes"):
        report.outcome, report.longrepr = "failed", f"a skip is a failure: {report.longrepr}"
    return report

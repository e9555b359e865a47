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


def public_data(name, contents):
    variable = f"MLMC_HPC_{name.upper()}"
    folder = Path(os.environ.get(variable, ROOT.parent / "shared/data" / name))
    if not folder.is_dir():
        pytest.skip(f"{variable} does not name the folder of {contents}")
    return folder


@pytest.fixture
def boreholes():
    """The folder of GeoStat-DB's transmissivity tables, for tests marked `boreholes`."""
    return public_data("boreholes", "GeoStat-DB's tables")


@pytest.fixture
def aristoff_bangerth():
    """The folder with z_hat.txt and testing/, of MCMC-Laplace in deal.II's code gallery."""
    return public_data("aristoff_bangerth", "that benchmark's z_hat.txt and testing/")


@pytest.fixture
def freyberg():
    """The folder examples/data/mf6-freyberg of FloPy's repository."""
    return public_data("freyberg", "FloPy's mf6-freyberg")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A test that needs more than the basic install is selected by its marker, never skipped."""
    report = yield
    data = {"aristoff_bangerth", "freyberg"}.intersection(item.fixturenames)
    reads_data = item.get_closest_marker("boreholes") or data
    if report.skipped and not reads_data:
        report.outcome, report.longrepr = "failed", f"a skip is a failure: {report.longrepr}"
    return report

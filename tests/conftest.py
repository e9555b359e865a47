import pytest
from hypothesis import settings

from tests.support import Sandbox

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def box(tmp_path):
    sandbox = Sandbox(tmp_path)
    yield sandbox
    sandbox.end_jobs()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A test that needs more than the basic install is selected by its marker, never skipped."""
    report = yield
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"a skip is a failure: {report.longrepr}"
    return report

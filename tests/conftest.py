"""Fixtures for outside tools and real scans. What is missing skips a test, or fails it in CI."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["NO_ET"] = "1"  # before Pydra or Nipype is imported: no online version check
if os.environ.pop("CI", None):  # or pytest lists every difference of two images, for many minutes
    os.environ["FAIL_ON_SKIP"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# Each file goes whole to one process. These start first, so that none is left running alone.
LONG_FILES = (
    *(
        "test_study.py",
        "test_docs.py",
        "test_slurm.py",
    ),
    *(
        "test_end_to_end.py",
        "test_install.py",
        "test_studies.py",
        "test_benchmark.py",
        "test_environments.py",
    ),
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONG_FILES)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _fail_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_skips_in_ci((yield))


def _fail_skips_in_ci(report):
    if report.skipped and os.environ.get("FAIL_ON_SKIP"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure in CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def data():
    """The folder of real scans and phantoms."""
    if not DATA.is_dir():
        pytest.skip("the real scans are not in ../shared/data")
    return DATA


@pytest.fixture(scope="session")
def mrtrix():
    """Run an MRtrix command and return what it prints."""
    if shutil.which("mrinfo") is None:
        pytest.skip("MRtrix is not installed")

    def run(*words):
        done = subprocess.run([*map(str, words), "-quiet"], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run

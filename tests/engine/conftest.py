import pytest

from tests.command import fit, results, small_scan


@pytest.fixture(scope="session")
def scan(tmp_path_factory):
    """A small phantom. Tests that change their input make their own."""
    return small_scan(tmp_path_factory.mktemp("scan"))


@pytest.fixture(scope="session")
def expected(scan, tmp_path_factory):
    """The files of an undisturbed fit."""
    out = tmp_path_factory.mktemp("expected")
    fit(scan, out)
    return results(out)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def work(tmp_path):
    return tmp_path / "work"

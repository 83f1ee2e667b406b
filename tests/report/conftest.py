import pytest

from pydra_fodl0.report import bundles
from pydra_fodl0.report.page import write_report
from tests.report.browser import parse_page
from tests.report.fits import make_record


@pytest.fixture
def draw(tmp_path, monkeypatch):
    """Write ``report.html`` in the test's folder, and return its element tree."""
    monkeypatch.setattr(bundles, "_SEEDS", 100)  # for speed

    def draw(made, record=None, residuals=None, volumes=None):
        write_report(tmp_path / "report.html", *made, record or make_record(), residuals, volumes)
        return parse_page((tmp_path / "report.html").read_bytes())

    return draw

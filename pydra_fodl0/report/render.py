"""Templates to self-contained pages. Every value is escaped, so names stay text."""

from functools import cache
from pathlib import PurePath
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pydra_fodl0._version import __version__
from pydra_fodl0.report.verdict import VERDICTS


def render(template: str, **values: Any) -> str:
    """The page. A byte of a file name that is no character is spelt out."""
    page = _environment().get_template(template).render(version=__version__, **values)
    return page.encode(errors="backslashreplace").decode()


@cache
def _environment() -> Environment:
    """Kept, so that a study's reports compile their templates once."""
    environment = Environment(
        loader=PackageLoader("pydra_fodl0.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, file_name=lambda path: PurePath(path).name)
    environment.globals["VERDICTS"] = VERDICTS
    return environment


def _number(value: float, digits: int = 3) -> str:
    """A number for reading: whole when large, else to a few significant digits."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"

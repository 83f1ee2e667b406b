"""The description of a fit is whole, and the manual's tables agree with it."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from pydra_fodl0.io.names import IMAGES
from pydra_fodl0.settings import DEFAULTS, EXPORTS, FILES, METHODS, OPTIONS, SETTINGS, flag_of
from pydra_fodl0.stages.fields import FIELDS, RESULTS, by_public_name
from pydra_fodl0.stages.plan import ALL_STAGES, STAGES
from pydra_fodl0.stages.stage import REQUIRED

DOCS = Path(__file__).parents[2] / "docs"


def row(page, start):
    """The cells of the first table row whose first cell has this in code type."""
    for line in (DOCS / page).read_text("utf-8").splitlines():
        cells = line.split("|")[1:-1]
        if cells and re.search(rf"`{re.escape(start)}[` ]", cells[0]):
            return cells
    pytest.fail(f"docs/{page} has no row for {start}")


def names(*cells):
    return set(re.findall(r"`(\w+)`", " ".join(cells)))


def test_every_input_has_one_source_that_comes_before_it():
    known = {*OPTIONS, "settings", "inputs", "warnings"}
    for stage in STAGES.values():
        assert {FIELDS[name].source or name for name in stage.inputs()} <= known, stage.task
        assert not known & set(stage.outputs), stage.task
        known |= set(stage.outputs)
    assert set(RESULTS) <= known


def test_every_setting_reaches_a_stage_with_its_own_default():
    taken = [item for stage in STAGES.values() for item in stage.inputs().items()]
    assert set(OPTIONS) - {name for name, _ in taken} == {"report"}
    for name, default in taken:
        assert name not in SETTINGS or default in (REQUIRED, getattr(DEFAULTS, name)), name


def test_every_export_has_a_writer():
    for tool in EXPORTS:
        module = import_module(f"pydra_fodl0.io.export.{tool}")
        assert {"write", "file_names", "caveats"} <= set(vars(module)), tool


def test_help_imports_no_numpy():
    program = "import sys, pydra_fodl0.cli as c; c.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("stage", ALL_STAGES.values(), ids=ALL_STAGES)
def test_the_manual_lists_the_fields_of_each_task(stage):
    _, files, options, outputs = row("pydra.md", stage.task)
    assert names(files, options) == set(by_public_name(stage.inputs(by_role=True)))
    assert names(outputs) == set(by_public_name(stage.outputs))


def test_the_manual_has_each_option_with_its_default():
    for name in OPTIONS.keys() - {"dwi", "method"}:
        shown = row("command-line.md", flag_of(name))[1].strip(" `")
        default = None if name in FILES else getattr(DEFAULTS, name)
        if type(default) in (int, float, str):
            assert type(default)(shown) == default, name


def test_the_manual_has_each_image_and_marks_those_of_one_method():
    for name, image in IMAGES.items():
        file = f"{name}.nii.gz"
        assert (f"`{file}` *" in row("outputs.md", file)[0]) == (image.methods != METHODS), name

"""The manual's examples run.

The ``sh`` and ``python`` blocks of a page run in order, in a folder that holds a small scan
(``dwi.nii.gz``, its tables and ``mask.nii.gz``), a BIDS data set of two subjects (``bids``), one
subject as QSIPrep leaves it (``qsiprep``) and ``workflows``.
For the pages on tracts, the scans are of a small head, and there is an ``atlas`` of it.
The Python blocks of a page share their variables.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from pydra_fodl0.bids.participants import read_rows
from pydra_fodl0.cli import build_parser
from pydra_fodl0.evaluation import phantoms, storage
from tests.bids import studies
from tests.tracts import head

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
ON_TRACTS = ("tutorial", "tracts")
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Setting up is tested by test_install.py, and by CI itself.
SET_UP = re.compile(r"^(\S*pip install|make|git clone|cd|\S*python3? -m venv|source|\.) .*\n", re.M)
MRTRIX = re.compile(r"\b(tckgen|sh2peaks|mrconvert|dwi2\w+|fixel2\w+|dwidenoise)\b")


def examples(page):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, code) for language, code in blocks if language in ("sh", "python")]


def as_python(language, code, page):
    if language == "python":
        return code
    code = SET_UP.sub("", code) if page.name == "README.md" else code
    return (
        f"__import__('subprocess').run(['bash', '-euo', 'pipefail', '-c', {code!r}], check=True)\n"
    )


@pytest.fixture
def scratch(tmp_path):
    phantom = phantoms.bundle_phantom((16, 16, 6))
    storage.save_phantom(phantom, tmp_path / "dwi.nii.gz")
    storage.save_mask(phantom, tmp_path / "mask.nii.gz")
    for seed, subject in enumerate(("sub-01", "sub-02"), 1):
        dwi = tmp_path / "bids" / subject / "dwi" / f"{subject}_dwi.nii.gz"
        storage.save_phantom(phantoms.bundle_phantom((16, 16, 6), seed=seed), dwi)
    description = {"Name": "Phantoms", "BIDSVersion": "1.10.0"}
    (tmp_path / "bids" / "dataset_description.json").write_text(json.dumps(description))
    qsiprep = studies.describe(
        tmp_path / "qsiprep", DatasetType="derivative", GeneratedBy=[{"Name": "qsiprep"}]
    )
    dwi = studies.place(qsiprep, "sub-01_space-ACPC_desc-preproc_dwi.nii.gz")
    studies.add_qsiprep_scan(dwi, with_b=True)
    shutil.copytree(ROOT / "workflows", tmp_path / "workflows")
    return tmp_path


@pytest.fixture
def heads(tmp_path):
    scan = storage.reorient(head.scan(), "LPS")
    storage.save_phantom(scan, tmp_path / "dwi.nii.gz")
    head.save_atlas(tmp_path / "atlas")
    qsiprep = studies.describe(
        tmp_path / "qsiprep", DatasetType="derivative", GeneratedBy=[{"Name": "qsiprep"}]
    )
    for seed, subject in enumerate(("sub-01", "sub-02")):
        scan = storage.reorient(head.scan(seed), "LPS")
        dwi = studies.place(qsiprep, f"{subject}_space-ACPC_desc-preproc_dwi.nii.gz")
        storage.save_phantom(scan, dwi)
        storage.save_mask(scan, dwi.with_name(f"{subject}_space-ACPC_desc-brain_mask.nii.gz"))
        table = (scan.bvecs * [-1, -1, 1]).T  # in the voxel frame
        np.savetxt(str(dwi).replace(".nii.gz", ".bvec"), table)
    lines = "participant_id\tgroup\tage", "sub-01\tcontrol\t30", "sub-02\tpatient\t40"
    (qsiprep / "participants.tsv").write_text("\n".join(lines))
    return tmp_path


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, request):
    scratch = request.getfixturevalue("heads" if page.stem in ON_TRACTS else "scratch")
    script = "\n".join(as_python(*example, page) for example in examples(page))
    if MRTRIX.search(script):
        request.getfixturevalue("mrtrix")
    (scratch / "examples.py").write_text(script, encoding="utf-8")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "PYDRA_HASH_CACHE": str(scratch / "hashes")}
    command = [sys.executable, "examples.py"]
    done = subprocess.run(command, cwd=scratch, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    if page.stem == "tutorial":
        rows = read_rows(scratch / "fibres/group_tracts.tsv")
        assert [row["group"] for row in rows] == ["control", "patient"]
        assert all(0.6 < float(row["CST_L_density"]) < 1.1 for row in rows)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_escapes_and_no_link_is_broken(page):
    text = page.read_text(encoding="utf-8")
    assert not {language for language, _ in BLOCK.findall(text)} & {"bash", "shell", "py"}
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", text))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("module", "pages"),
    [
        ("pydra_fodl0", ["python"]),
        ("pydra.tasks.fodl0", ["pydra"]),
        ("pydra_fodl0.interfaces", ["nipype", "pydra"]),
    ],
)
def test_every_public_name_is_in_the_manual(module, pages):
    manual = " ".join((ROOT / f"docs/{page}.md").read_text("utf-8") for page in pages)
    names = import_module(module).__all__
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", manual)] == []


def test_every_option_of_the_fit_is_in_the_manual(capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["fit", "--help"])
    flags = set(re.findall(r"^  (?:-\w(?: \w+)?, )?(--[\w-]+)", capsys.readouterr().out, re.M))
    manual = set(re.findall(r"--[\w-]+", (ROOT / "docs/command-line.md").read_text("utf-8")))
    assert "--work-dir" in flags and not flags - manual

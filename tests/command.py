"""Running ``fodl0`` in tests, and reading what it leaves."""

import json
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from pydra_fodl0.cli import main
from pydra_fodl0.evaluation import phantoms, storage

FODL0 = [sys.executable, "-m", "pydra_fodl0"]
VOXELS = 12 * 12 * 6


def small_phantom(seed=0):
    return phantoms.bundle_phantom((12, 12, 6), seed=seed)


def small_scan(folder, seed=0, name="dwi.nii.gz"):
    return storage.save_phantom(small_phantom(seed), Path(folder, name))


def unusable_scan(folder, name="dwi.nii.gz"):
    """Its b-values are a tenth of the true ones, which is a serious finding."""
    dwi = small_scan(folder, name=name)
    np.savetxt(str(dwi).replace(".nii.gz", ".bval"), small_phantom().bvals[None] / 10)
    return dwi


def fodl0(*words):
    """Run the command in this process, and return its status."""
    return main([str(word) for word in words])


def fit(dwi, out, *options):
    """Fit without a report, and return the record."""
    assert fodl0("fit", dwi, out, "--no-report", *options) == 0
    return record(out)


def refusal(capsys, *words):
    """The message of a command that must be refused as bad input."""
    capsys.readouterr()
    assert fodl0(*words) == 2
    said = capsys.readouterr().err
    assert "Traceback" not in said
    return said.split("error: ", 1)[1]


def record(out):
    return json.loads(Path(out, "fit.json").read_text())


def image(path):
    return np.asarray(nib.load(Path(path)).dataobj)


def peaks(out):
    """(X, Y, Z, p, 3)"""
    values = image(Path(out, "peaks.nii.gz"))
    return values.reshape(*values.shape[:3], -1, 3)


def contents(folder):
    """Every file under a folder, hidden or not, and its bytes."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def results(out):
    """The contents, but for the record: its timings differ from run to run."""
    return {name: data for name, data in contents(out).items() if name != "fit.json"}


def degrees_between(first, second):
    """Between axes, along the last dimension. 90 where either is missing."""
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    cosines = np.abs(np.sum(first * second, axis=-1)) / np.maximum(lengths, 1e-20)
    return np.degrees(np.arccos(np.minimum(cosines, 1)))

"""The default method, called as its users call it."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any

import numpy as np

import pydra_fodl0
from study.brain.anatomy import unit
from study.mrtrix import scratch
from study.records import Scan
from study.tracking.brains import VENTRICLES

WITHOUT = "without "
"""Starts the name of the default method with one of its terms switched off."""

_CONSTANTS = "pydra_fodl0.model.constants"


def fit(scan: Scan, **options: Any) -> pydra_fodl0.FitResult:
    """A whole head is given no mask."""
    options = {"mask": _mask(scan), "affine": scan.affine, "frame": "world", "threads": 1} | options
    return pydra_fodl0.fit(scan.data, scan.bvals, scan.bvecs, **options)


def densities(scans: Sequence[Scan]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each scan, (X, Y, Z, p, 3) directions times densities and the FOD's first harmonic.

    All have the first scan's response and mask.
    """

    def results() -> Iterator[pydra_fodl0.FitResult]:
        yield (first := fit(scans[0]))
        yield from (fit(scan, response=first.response, mask=first.mask) for scan in scans[1:])

    return [(unit(r.peaks) * r.density[..., None], r.fod[..., 0].copy()) for r in results()]


def fod_and_tissues(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The FOD and the five tissues, as the command exports them."""
    with scratch(scan.affine) as mrtrix:
        series = mrtrix.write_series(scan.data, scan.bvals, scan.bvecs)
        mrtrix.run("mrinfo", *series, "-export_grad_fsl", "dwi.bvec", "dwi.bval")
        options = ["--nprocs", "1", "--no-report", "--export", "mrtrix"]
        if (mask := _mask(scan)) is not None:
            options += ["--mask", mrtrix.folder / mrtrix.write("mask.nii", mask)]
        paths = mrtrix.folder / "dwi.nii", mrtrix.folder / "out"
        command = [sys.executable, "-m", "pydra_fodl0", "fit", *paths, *options]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"fodl0 fit failed:\n{done.stderr}")
        return mrtrix.read("out/fod.nii.gz"), mrtrix.read("out/mrtrix/5tt.nii.gz")


def terms() -> list[str]:
    """The terms of the model that can be switched off."""
    return list(import_module(_CONSTANTS).TERMS)


def without(term: str) -> AbstractContextManager:
    """Switches a term off for `fit`, in this process."""
    return import_module(_CONSTANTS).without(term)


def _mask(scan: Scan) -> np.ndarray | None:
    return None if VENTRICLES in scan.groups else scan.mask

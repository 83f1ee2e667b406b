"""``report.html``."""

from pathlib import Path

import numpy as np

from pydra_fodl0.io.images import read_image
from pydra_fodl0.io.store import formats, versioned
from pydra_fodl0.io.store.voxels import load_anatomy, load_notes, load_scan
from pydra_fodl0.model.fit import VoxelFit
from pydra_fodl0.model.signal.voxels import gather
from pydra_fodl0.report.command import settings_of
from pydra_fodl0.stages.outputs import solution_of
from pydra_fodl0.stages.shared import load_coefficients


def make_report(
    voxels: Path,
    summary: Path,
    coefficients: Path,
    dictionary: Path,
    response_voxels: Path,
    csf_voxels: Path,
    folder: Path,
    *,
    noise: Path | None = None,
    scan: Path | None = None,
) -> Path:
    """Write the self-contained HTML page. With the scan, it shows faults before their repair."""
    from pydra_fodl0.report.faults import named_volumes
    from pydra_fodl0.report.page import write_report  # slow to import

    solution = solution_of(load_coefficients(coefficients), noise, voxels)
    loaded = solution.voxels
    record = versioned.load_document(summary, "fit")
    record["settings"] = settings_of(record)
    atoms = formats.load_dictionary(dictionary, loaded.scheme)
    fit = VoxelFit(
        response=atoms.response,
        response_voxels=_marked(response_voxels, loaded.mask),
        csf_voxels=_marked(csf_voxels, loaded.mask),
        dictionary=atoms,
        sigma=solution.noise,
        coefficients=solution.coefficients,
        peaks=solution.peaks,
        warnings=record["warnings"],
    )
    path, residuals = folder / "report.html", load_notes(voxels).get("residuals")
    volumes = None
    if scan and residuals and residuals.get("places"):
        volumes = named_volumes(*load_scan(scan)[:2], loaded, residuals)
    write_report(path, loaded, load_anatomy(voxels), fit, record, residuals, volumes)
    return path


def _marked(image: Path, mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(gather(read_image(image)[0], mask))

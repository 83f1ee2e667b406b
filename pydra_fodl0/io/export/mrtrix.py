"""MRtrix's fixel folder, tissue image and responses. Its directions are in the world frame."""

from pathlib import Path

import numpy as np

from pydra_fodl0.io.export.source import Source
from pydra_fodl0.io.images import write_image
from pydra_fodl0.io.read.response import response_rows
from pydra_fodl0.model.segmentation import five_tissues
from pydra_fodl0.model.signal.response import Tissue
from pydra_fodl0.model.signal.voxels import gather
from pydra_fodl0.settings import Settings

_COLUMNS = 6  # degrees 0 to 10, as dwi2response writes
_LARGEST_B0 = 10, 22.5  # s/mm²: in MRtrix 3.0, and in later releases
_LEAST_SHELL = 3  # volumes: MRtrix ignores a smaller group, unless it is b=0
_SPHERE = np.sqrt(4 * np.pi)  # from a mean signal to its first harmonic


def file_names(settings: Settings) -> list[str]:
    names, fixels = ["response.txt", "response_csd.txt"], ["index", "directions", "fraction"]
    if settings.method == "refined":
        names += ["response_gm.txt", "response_csf.txt", "5tt.nii.gz"]
        fixels += ["uncertainty", "density", "dispersion"]
    return names + [f"fixels/{name}.nii" for name in fixels]


def write(folder: Path, source: Source) -> None:
    saved = source.saved
    _write_fixels(folder / "fixels", source)
    write_responses(folder, source)
    if source.is_refined:
        spacing = np.linalg.norm(saved.affine[:3, :3], axis=0)
        known = source.response.tissue or Tissue  # an earlier release's has the usual values
        brightness = known.grey_s0, known.csf_s0
        tissues = five_tissues(saved.coefficients, saved.mask, brightness, spacing)
        source.write(folder / "5tt.nii.gz", gather(tissues, saved.mask))


def caveats(source: Source, settings: Settings) -> list[str]:
    found = []
    if not source.is_refined:
        found.append(
            f"The {settings.method} method finds no grey matter, so the mrtrix export has no "
            "5tt.nii.gz and only white matter's response. The default method gives them."
        )
    elif source.tissues is None:
        found.append(
            "This fit is from an earlier release, so the mrtrix export has no density, no "
            "dispersion and no response for grey matter or CSF. Fit the scan again to get them."
        )
    if settings.shells:
        found.append(
            "The exported responses cover only the fitted shells. Give dwi2fod csd "
            f"-shells {source.shells[-1]:.0f}, and msmt_csd -shells {_listed(_bvals(source))}."
        )
    return found


def _write_fixels(folder: Path, source: Source) -> None:
    """The index, and each fixel's direction, fraction and whatever else the fit knows of it."""
    folder.mkdir()
    peaks = source.peaks
    counts, present = peaks.counts, peaks.fractions > 0
    index = np.stack([counts, np.cumsum(counts) - counts], axis=1).astype(np.uint32)
    source.write(folder / "index.nii", index)
    tables = {
        "directions": peaks.directions,
        "fraction": peaks.fractions,
        "uncertainty": peaks.cones if source.is_refined else None,
        "density": peaks.densities,
        "dispersion": peaks.dispersions,
    }
    for name, values in tables.items():
        if values is not None:
            # Under any other affine, MRtrix would reorder the rows and columns to match it.
            write_image(
                folder / f"{name}.nii", np.atleast_3d(values)[present][..., None], np.eye(4)
            )


def write_responses(folder: Path, source: Source) -> None:
    """A row for each shell that MRtrix finds among the fitted volumes; for ``csd``, the last."""
    bvals, shells, s0 = _bvals(source), source.shells, source.response.s0
    low = len(bvals) - len(shells)
    # The fit took its lowest b-value for no weighting at all.
    weightings = np.append(bvals[:low] - bvals[0], shells)
    white = response_rows(source.response, weightings, _COLUMNS)
    white[:low, 1:] = 0
    files = {"response.txt": white, "response_csd.txt": white[-1:]}
    if source.tissues:
        for name, signal in (("gm", source.tissues.grey), ("csf", source.tissues.csf)):
            logs = np.interp(weightings, np.append(0, shells), np.log(signal))
            files[f"response_{name}.txt"] = _SPHERE * s0 * np.exp(logs)
    for name, rows in files.items():
        header = f"Shells: {_listed(bvals[-len(rows) :])}"
        np.savetxt(folder / name, rows, fmt="%.10g", header=header)


def _bvals(source: Source) -> np.ndarray:
    """The shells to give ``-shells``: our unweighted volumes may be none, one or two of them.

    Volumes that only some releases take for b=0 are listed only if there is no other b=0, since
    those releases would find that shell named twice.
    """
    unweighted = np.array(source.unweighted_bvals)
    zero = [0] if np.any(unweighted <= _LARGEST_B0[0]) else []
    above = unweighted[unweighted > _LARGEST_B0[1]] if zero else unweighted
    low = [above.mean()] if len(above) >= _LEAST_SHELL else []
    return np.array([*zero, *low, *source.shells])


def _listed(bvals: np.ndarray) -> str:
    return ",".join(f"{b:.0f}" for b in bvals)

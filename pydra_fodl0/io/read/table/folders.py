"""The names that tools give to a scan and its tables: BIDS, FSL, the HCP, UK Biobank and eddy."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import INFO, WARNING, Finding
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.io.read.source import unreadable

_IMAGE = re.compile(r"\.(nii|mif|mih|nrrd|nhdr)(\.gz)?$", re.IGNORECASE)
_TABLE = re.compile(r"(^|[._])(bvals?|bvecs?)(\.txt)?$|\.b$")
_FSL_STEMS = ("data_ud", "data")  # UK Biobank's is the other, with gradient distortion undone
_SUBFOLDERS = (
    *(".", "T1w/Diffusion", "Diffusion", "T1w/Diffusion_7T", "Diffusion_7T"),
    *("dMRI/dMRI", "dMRI", "dwi"),
)
_DEVIATION = re.compile(r"(.*?)_?grad_?dev\.nii(\.gz)?")
_EDDY_BVALS = re.compile(r"--bvals=(.+?)(?=\s+-|\s*$)", re.MULTILINE)


def find_scan(dwi: Path | str) -> Path:
    """The scan in a folder. Any other path is taken to be the scan itself."""
    dwi = Path(dwi)
    if not os.path.isdir(dwi):  # noqa: PTH112  (`Path.is_dir` raises on a forbidden parent)
        return dwi
    for folder in filter(Path.is_dir, (dwi / name for name in _SUBFOLDERS)):
        scans = _scans_in(folder)
        if len(scans) > 1:
            raise InputError(f"{folder} holds several scans: {_listed(scans)}. Pass one of them.")
        if scans:
            return scans[0]
    raise InputError(
        f"{dwi} is a folder with no scan that has a gradient table, such as data.nii.gz beside "
        "bvals and bvecs. Pass the image itself."
    )


def beside(image: Path, extension: str) -> Path | None:
    """The table named after an image, or as FSL names it. It may be a broken link."""
    stem = _stem(image)
    names = [f"{stem}.{extension}"]
    if extension != "b":
        names += [f"{stem}.{extension}s", *([f"{extension}s"] if stem in _FSL_STEMS else [])]
    return _first(image.parent / name for name in names)


def eddy_output(image: Path, ending: str = "rotated_bvecs") -> Path | None:
    """A file that eddy wrote along with this image, or with the one it was unwarped from.

    eddy names it after its ``--out``, with any ending that was typed there.
    """
    stems = (_stem(image), _stem(image).removesuffix("_ud"))
    outs = (stem + typed for stem in stems for typed in ("", ".nii.gz", ".nii"))
    return _first(image.parent / f"{out}.eddy_{ending}" for out in outs)


def stray_rotated_vectors(folder: Path) -> list[Path]:
    """eddy's vectors whose image is no longer beside them, as after it was renamed."""
    rotated = {path for path in _tables_in(folder) if path.name.endswith(".eddy_rotated_bvecs")}
    return sorted(rotated - set(map(eddy_output, _images_in(folder)))) if rotated else []


def note_deviation(image: Path) -> tuple[str, ...]:
    """A note if the scan has a map of gradient non-linearity, from the HCP or QSIPrep."""
    words = {"", *_stem(image).split("_")}
    with suppress(InputError):
        for path in _contents(image.parent):
            match = _DEVIATION.fullmatch(path.name)
            if match and {w for w in match[1].split("_") if not w.startswith("desc-")} <= words:
                message = (
                    f"{path.name} was not applied: one gradient table serves every voxel. Far "
                    "from the magnet's centre, directions and densities are a little off."
                )
                return (Finding("gradient-deviation-ignored", INFO, message),)
    return ()


def eddy_bvals(image: Path) -> tuple[Path | None, tuple[str, ...]]:
    """The b-values that eddy was given, of which it writes no copy, and any doubt about them."""
    places = []
    if command := eddy_output(image, "command_txt"):
        with suppress(OSError), command.open(errors="replace") as file:
            for name in _EDDY_BVALS.findall(file.read(1 << 16).replace("\0", "")):
                places += [image.parent / Path(name).name, image.parent / name]
    if found := _first([*places, image.parent / "bvals"]):
        return found, ()
    others = [path for path in _tables_in(image.parent) if "bval" in path.name]
    if len(others) != 1:
        return None, ()
    message = (
        f"The b-values were taken from {others[0].name}, the only ones beside {image.name}. "
        "Pass them with --bval to end this warning."
    )
    return others[0], (Finding("b-values-guessed", WARNING, message),)


def describe_missing(image: Path, extension: str) -> str:
    """The refusal for a table that was not found, with those that might be meant."""
    near = _tables_in(image.parent)
    return (
        f"{image} has no gradient table beside it: {_stem(image)}.{extension} is missing. "
        "Pass the table with --bval and --bvec, or with --grad."
        + (f" The folder holds {_listed(near)}." if near else "")
    )


def _scans_in(folder: Path) -> list[Path]:
    """The most processed images that have a table: by eddy, under FSL's names, or any."""

    def has_own_table(path: Path) -> bool:
        with suppress(InputError):
            return open_image(path).table is not None
        return False

    scans = [
        path
        for path in _images_in(folder)
        if eddy_output(path) or beside(path, "bvec") or beside(path, "b") or has_own_table(path)
    ]
    unwarped, plain = ([path for path in scans if _stem(path) == stem] for stem in _FSL_STEMS)
    corrected = [path for path in scans if eddy_output(path)]
    return unwarped or corrected or plain or scans


def _images_in(folder: Path) -> list[Path]:
    return [path for path in _contents(folder) if _IMAGE.search(path.name)]


def _tables_in(folder: Path) -> list[Path]:
    with suppress(InputError):
        return [path for path in _contents(folder) if _TABLE.search(path.name)]
    return []


def _contents(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise unreadable(folder, error) from None


def _stem(image: Path) -> str:
    return _IMAGE.sub("", image.name).removesuffix(".gz")


def _first(paths: Iterable[Path]) -> Path | None:
    return next(filter(os.path.lexists, paths), None)


def _listed(paths: list[Path]) -> str:
    return ", ".join(path.name for path in paths[:8]) + (" and more" if paths[8:] else "")

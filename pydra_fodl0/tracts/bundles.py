"""Bundles of streamlines: finding their files, reading them, and giving each one direction."""

import gzip
import os
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.tracts.grid import unit

NODES = 100
MOST_STREAMLINES = 1000  # of one bundle: more would cost time, and hardly move a mean
_ENDINGS = tuple(kind + packed for kind in (".tck", ".trk", ".trx") for packed in ("", ".gz"))
_WHOLE_BRAIN = "whole_brain"  # DIPY's atlases keep all their streamlines again under this name
_WAYS = ("left to right", "back to front", "bottom to top")
_SHORTEST = 1e-3  # mm


@dataclass(frozen=True, eq=False)
class Bundle:
    """A named tract."""

    name: str
    points: np.ndarray
    """(streamlines, `NODES`, 3) float32 in mm. All streamlines run the same way."""
    direction: str = ""
    """That way, in words."""

    def steps(self) -> np.ndarray:
        """(streamlines, `NODES`, 3) the tangent at each node, as long as the node's share."""
        return np.gradient(self.points, axis=1)


def find_bundles(folder: Path) -> dict[str, Path]:
    """The file of each bundle in a folder or below it, by name and in order of name."""
    if not os.path.isdir(folder):  # noqa: PTH112  (`Path.is_dir` raises on a forbidden parent)
        raise InputError(f"{folder} is not a folder. Give one that holds a file for each bundle.")
    level, files = [folder], []
    for _ in range(4):  # the top level that has any: pyAFQ keeps uncleaned copies further down
        entries = [p for place in level for p in _listing(place) if not p.name.startswith(".")]
        entries = [path for path in entries if not path.name.startswith(_WHOLE_BRAIN)]
        if files := [path for path in entries if path.name.lower().endswith(_ENDINGS)]:
            break
        level = [path for path in entries if path.is_dir()]
    if not files:
        raise InputError(
            f"{folder} holds no bundle. Give a folder with a .tck, .trk or .trx file for each, "
            "which may be gzipped. Unpack a .zip first."
        )
    found: dict[str, Path] = {}
    for path in files:
        name = Path(path.stem if path.suffix.lower() == ".gz" else path.name).stem
        if found.setdefault(name, path) != path:
            raise InputError(
                f"{found[name]} and {path} would both be the tract {name}. "
                "Give a folder that holds only one of them."
            )
    return dict(sorted(found.items()))


def _listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from None


def read_bundle(name: str, path: Path) -> Bundle:
    """Read at most `MOST_STREAMLINES`, evenly through the file. An empty file gives none."""
    from dipy.tracking.streamlinespeed import set_number_of_points

    try:
        lines = _load(path)
    except Exception as error:  # the readers raise a dozen kinds on damaged files
        raise InputError(
            f"{path} cannot be read as streamlines ({error}). Copy it again, or take it out of "
            "the folder."
        ) from None
    if not all(np.isfinite(line).all() for line in lines):
        raise InputError(f"{path} has points that are NaN or infinite. Make it again.")
    lines = [line for line in lines if len(line) > 1 and np.ptp(line, axis=0).max() > _SHORTEST]
    if not lines:
        return Bundle(name, np.zeros((0, NODES, 3), np.float32))
    return orient(name, np.array(set_number_of_points(lines, NODES)))


def _load(path: Path) -> list[np.ndarray]:
    """Streamlines in world mm."""
    if path.suffix.lower() == ".gz":
        with tempfile.TemporaryDirectory() as folder:
            with gzip.open(path) as packed, (plain := Path(folder, path.stem)).open("wb") as file:
                shutil.copyfileobj(packed, file)
            return _load(plain)
    if path.suffix.lower() == ".trx":
        from trx import trx_file_memmap

        with tempfile.TemporaryDirectory() as folder:  # its reader wants to write to the file
            copy = Path(folder, "bundle.trx")
            (shutil.copytree if path.is_dir() else shutil.copyfile)(path, copy)
            opened = trx_file_memmap.load(str(copy))
            try:
                return _thinned(opened.streamlines)
            finally:
                opened.close()
    with warnings.catch_warnings():  # of guesses at an old header: the checks judge the outcome
        warnings.simplefilter("ignore")
        return _thinned(nib.streamlines.load(str(path)).streamlines)


def _thinned(lines: Sequence[np.ndarray]) -> list[np.ndarray]:
    chosen = np.linspace(0, len(lines), min(len(lines), MOST_STREAMLINES), endpoint=False)
    return [np.array(lines[int(index)], np.float32) for index in chosen]


def orient(name: str, points: np.ndarray) -> Bundle:
    """Turn streamlines to run together, up the world axis along which their ends differ most.

    Reversing a streamline changes the sign of ``line - reversed line`` and nothing else in it,
    so the first principal component of those differences tells the two ways apart.
    """
    halves = (points - points[:, ::-1])[:, : NODES // 2 : 5].reshape(len(points), -1)
    along = halves @ np.linalg.eigh(halves.T @ halves)[1][:, -1]
    points = np.where((along < 0)[:, None, None], points[:, ::-1], points)
    span = (points[:, -1] - points[:, 0]).mean(0)
    axis = int(np.abs(span).argmax())
    return Bundle(
        name, np.ascontiguousarray(points[:, :: -1 if span[axis] < 0 else 1]), _WAYS[axis]
    )


def sample_bundles(bundles: Sequence[Bundle], count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` points with their unit tangents, each (n, 3), always the same.

    An atlas's numbers of streamlines are arbitrary, so a bundle's share follows their root.
    """
    rng, some = np.random.default_rng(0), [bundle for bundle in bundles if len(bundle.points)]
    lengths = [np.linalg.norm(bundle.steps()[:, NODES // 2], axis=-1) for bundle in some]
    shares = np.array([own.sum() / np.sqrt(len(own)) for own in lengths])
    points, tangents = [], []
    for bundle, share in zip(some, shares / shares.sum(), strict=True):
        chosen = rng.integers(len(bundle.points) * NODES, size=int(np.ceil(count * share)))
        points.append(bundle.points.reshape(-1, 3)[chosen])
        tangents.append(unit(bundle.steps().reshape(-1, 3)[chosen]))
    order = rng.permutation(sum(map(len, points)))  # so that any first few are a fair sample
    return np.concatenate(points)[order], np.concatenate(tangents)[order]


def write_bundle(path: Path, bundle: Bundle) -> None:
    """Write a ``.tck`` of every third node, ends included: a study's would fill a disk."""
    lines = nib.streamlines.Tractogram(list(bundle.points[:, ::3]), affine_to_rasmm=np.eye(4))
    nib.streamlines.save(lines, str(path))

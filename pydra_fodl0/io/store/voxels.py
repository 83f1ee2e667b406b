"""The folders in which stages hand on a scan and its selected voxels.

Each holds small arrays as ``.npy``, one large float32 matrix, and ``manifest.json``. The manifest
comes last and has a digest of the rest, so it can stand for the folder in a cache.

Version 2 adds missing measurements. Version 1 has two layouts: that of release 0.1 lacks
``weighted``, and its scan holds only the weighted volumes. A folder is migrated as it is read, and
never changed.
"""

import hashlib
import mmap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import INFO, Finding, as_record, findings_of
from pydra_fodl0.io.grids import SCANNER
from pydra_fodl0.io.read.series import Scan
from pydra_fodl0.io.store.versioned import load_document, reading, save_document
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.quality.sample import Stack

MANIFEST = "manifest.json"
MATRIX = "matrix.f32"
_WINDOW_BYTES = 1 << 26  # mapped at a time, to pick scattered rows
_CLOSE_VALUES = 1 << 20  # in a span of columns that is read whole, rather than mapped


@dataclass(frozen=True)
class DiskMatrix:
    """A row-major float32 matrix in a file. Mapped pages count as memory, so few ever are."""

    path: Path
    shape: tuple[int, int]

    def __getitem__(self, rows: slice | np.ndarray, /) -> np.ndarray:
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(self.shape[0])
            return self._read(
                [start * self.shape[1]], max(stop - start, 0) * self.shape[1]
            ).reshape(-1, self.shape[1])
        return self._take(np.asarray(rows))

    def row(self, index: int) -> np.ndarray:
        """Mapped, and so read-only."""
        return self._map(index, 1)[0]

    def columns(self, indices: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """(k, rows): the columns at rising indices, one in each row. By default of all `rows`."""
        wanted = range(self.shape[0]) if rows is None else rows.tolist()
        first, span = int(indices[0]), int(indices[-1] - indices[0]) + 1
        if span > max(_CLOSE_VALUES // self.shape[0], 1 << 13):
            picked = np.empty((len(indices), len(wanted)), dtype=np.float32)
            for place, row in enumerate(wanted):
                picked[:, place] = self._map(row, 1)[0].take(indices)
            return picked
        block = self._read([row * self.shape[1] + first for row in wanted], span)
        return (block if span == len(indices) else block.take(indices - first, axis=1)).T

    def write(self, start: int, rows: np.ndarray) -> None:
        """Store C-contiguous rows from row `start` on. The file must exist."""
        with self.path.open("r+b") as file:
            file.seek(4 * start * self.shape[1])
            file.write(rows.data)

    def _take(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) and not 0 <= rows.min() <= rows.max() < self.shape[0]:
            raise IndexError(f"rows {rows.min()} to {rows.max()} of {self.shape[0]}")
        span = max(_WINDOW_BYTES // (4 * self.shape[1]), 1)
        if len(rows) and self.shape[0] <= span:
            return self._map(0, self.shape[0]).take(rows, axis=0)
        result = np.empty((len(rows), self.shape[1]), dtype=np.float32)
        for window in np.unique(rows // span).tolist():
            first, inside = window * span, rows // span == window
            mapped = self._map(first, min(span, self.shape[0] - first))
            result[inside] = mapped[rows[inside] - first]
        return result

    def _map(self, first: int, count: int) -> np.ndarray:
        width = 4 * self.shape[1]
        with self.path.open("rb") as file:
            if file.seek(0, 2) < width * self.shape[0]:
                raise self._truncated()
            spare = first * width % mmap.ALLOCATIONGRANULARITY
            size, start = spare + count * width, first * width - spare
            mapped = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=start)
        return np.ndarray((count, self.shape[1]), "f4", mapped, spare)

    def _truncated(self) -> InputError:
        return InputError(f"{self.path} is truncated. Use a fresh work folder.")

    def _read(self, starts: list[int], count: int) -> np.ndarray:
        """(len(starts), count) values, from each of the flat positions `starts` on."""
        result = np.empty((len(starts), count), dtype=np.float32)
        with self.path.open("rb") as file:
            for start, row in zip(starts, result, strict=True):
                file.seek(4 * start)
                if file.readinto(row.data) != row.nbytes:
                    raise self._truncated()
        return result


@dataclass(frozen=True, eq=False)
class _MeanFirst:
    """The volumes of a scan from release 0.1: its mean S0 `count` times, then the weighted ones."""

    s0: np.ndarray
    count: int
    weighted: DiskMatrix

    def row(self, index: int) -> np.ndarray:
        return self.s0 if index < self.count else self.weighted.row(index - self.count)

    def columns(self, indices: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        values = np.hstack([self.s0[indices, None]] * self.count + [self.weighted.columns(indices)])
        return values if rows is None else values[:, rows]


def new_matrix(folder: Path, shape: tuple[int, int]) -> DiskMatrix:
    """Start a folder afresh, with an empty matrix."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / MANIFEST).unlink(missing_ok=True)
    (folder / MATRIX).unlink(missing_ok=True)  # a hard link to it may be another run's result
    (folder / MATRIX).touch()
    return DiskMatrix(folder / MATRIX, shape)


def save_scan(folder: Path, scan: Scan, matrix_digest: str) -> None:
    """Complete a folder whose matrix has one volume in each row."""
    arrays = {"anatomy": scan.anatomy, "mean_weighted": scan.mean_weighted}
    _save(folder, "scan", arrays, scan, matrix_digest)


def load_scan(folder: Path | str) -> tuple[Scan, Stack, str]:
    """A scan, its (N, voxels of the grid) volumes in use, and its digest."""
    folder, manifest = _open(folder, "scan")
    anatomy, mean_weighted = _load(folder, "anatomy"), _load(folder, "mean_weighted")
    scheme, notes = _scheme(manifest), manifest["notes"]
    weighted = tuple(manifest.get("weighted", [False] * scheme.n_b0 + [True] * len(scheme)))
    stack: Stack = DiskMatrix(folder / MATRIX, (len(weighted), anatomy.size))
    if "weighted" not in manifest:
        matrix = DiskMatrix(folder / MATRIX, (len(scheme), anatomy.size))
        stack = _MeanFirst(anatomy.ravel(order="F"), scheme.n_b0, matrix)
        message = (
            f"Release 0.1 saved only the mean of the unweighted volumes of {notes['scan']}. They "
            "cannot be checked, and volumes are numbered as if they came first."
        )
        notes |= as_record([*findings_of(notes), Finding("saved-by-0-1", INFO, message)])
    scan = Scan(anatomy, mean_weighted, np.array(manifest["affine"]), scheme, notes, weighted)
    return scan, stack, manifest["digest"]


def save_voxels(folder: Path, voxels: Voxels, scan: Scan, scan_digest: str) -> None:
    """Complete a folder whose matrix is the signal of `voxels`."""
    anatomy = np.where(np.isfinite(scan.anatomy), scan.anatomy, 0)
    arrays = {"mask": voxels.mask, "s0": voxels.s0, "tensors": voxels.tensors, "anatomy": anatomy}
    arrays |= {} if voxels.missing is None else {"missing": voxels.missing}
    _save(folder, "voxels", arrays, scan, scan_digest)


def load_voxels(path: Path | str) -> Voxels:
    """The voxels in a folder made by `select_voxels`. Their signal stays on disk."""
    folder, manifest = _open(path, "voxels")
    s0, scheme = _load(folder, "s0"), _scheme(manifest)
    return Voxels(
        signal=DiskMatrix(folder / MATRIX, (len(s0), len(scheme))),
        s0=s0,
        tensors=_load(folder, "tensors"),
        mask=_load(folder, "mask"),
        affine=np.array(manifest["affine"]),
        scheme=scheme,
        missing=_load(folder, "missing") if "missing" in manifest["arrays"] else None,
    )


def load_notes(path: Path | str) -> dict[str, Any]:
    """The findings, residuals, gradient frame, and counts of volumes and voxels in a folder."""
    return _open(path, "voxels")[1]["notes"]


def load_anatomy(path: Path | str) -> np.ndarray:
    """(X, Y, Z) float32 mean unweighted image of a voxels folder. Finite, and not masked."""
    return _load(_open(path, "voxels")[0], "anatomy")


def _save(
    folder: Path,
    kind: str,
    arrays: dict[str, np.ndarray],
    scan: Scan,
    source_digest: str,
) -> None:
    digest = hashlib.sha256(source_digest.encode())
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
        digest.update(str(array.shape).encode())
        digest.update(array.ravel(order="K").data)
    manifest = {
        "digest": digest.hexdigest(),
        "affine": scan.affine.tolist(),
        "bvals": scan.scheme.bvals.tolist(),
        "directions": scan.scheme.directions.tolist(),
        "n_b0": scan.scheme.n_b0,
        "weighted": scan.weighted,
        "arrays": list(arrays),
        "notes": scan.notes,
    }
    save_document(folder / MANIFEST, kind, manifest)


def _open(path: Path | str, kind: str) -> tuple[Path, dict[str, Any]]:
    """The folder and its manifest, given the path of either."""
    path = Path(path)
    folder = path.parent if path.name == MANIFEST else path
    manifest: dict[str, Any] = {"arrays": []} | load_document(folder / MANIFEST, kind)
    with reading(folder / MANIFEST, kind):
        notes = manifest["notes"]
        if "weighted" not in manifest:
            notes |= {"sform_code": SCANNER, "unweighted_bvals": [0.0] * manifest["n_b0"]}
            if kind == "voxels":
                scores = [[None] * _load(folder, "mask").shape[2]] * notes["volumes"]["total"]
                notes |= {"checks": [], "residuals": {"axis": 2, "scores": scores, "mended": []}}
        notes |= as_record(findings_of(notes))
    return folder, manifest


def _load(folder: Path, name: str) -> np.ndarray:
    with reading(folder / f"{name}.npy", "NumPy"):
        return np.load(folder / f"{name}.npy", allow_pickle=False)


def _scheme(manifest: dict[str, Any]) -> Scheme:
    return Scheme(np.array(manifest["bvals"]), np.array(manifest["directions"]), manifest["n_b0"])

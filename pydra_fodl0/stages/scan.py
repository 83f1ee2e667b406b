"""The stages that read a scan, mask it and select its voxels."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from pathlib import Path

import numpy as np
from isal.isal_zlib import crc32

from pydra_fodl0.io.images import read_volume, write_image
from pydra_fodl0.io.read.scan import open_scan
from pydra_fodl0.io.read.series import find_mask, select, summarise, usable_voxels
from pydra_fodl0.io.read.table.find import find_tables
from pydra_fodl0.io.read.table.folders import find_scan
from pydra_fodl0.io.store.voxels import DiskMatrix, load_scan, new_matrix, save_scan, save_voxels
from pydra_fodl0.settings import DEFAULTS


def read_scan(
    dwi: Path,
    folder: Path,
    *,
    bval: Path | None = None,
    bvec: Path | None = None,
    grad: Path | None = None,
    bvec_frame: str = DEFAULTS.bvec_frame,
    b0_threshold: float = DEFAULTS.b0_threshold,
    bvalue_scaling: str = DEFAULTS.bvalue_scaling,
    shells: Sequence[float] | None = DEFAULTS.shells,
    threads: int = 1,
) -> Path:
    """Check a scan and unpack it, a volume at a time. Tables not given are found beside it."""
    dwi, out = find_scan(dwi), Path(folder) / "scan"
    tables = find_tables(dwi, bval, bvec, grad, bvec_frame)
    image, table, volumes = open_scan(dwi, tables, b0_threshold, shells, bvalue_scaling)
    used = len(volumes.scheme) + volumes.scheme.n_b0
    matrix = new_matrix(out, (used, int(np.prod(image.shape[:3]))))
    checksums: list[Future[int]] = []

    def store(row: int, volume: np.ndarray) -> int:
        matrix.write(row, volume)
        return crc32(volume.data)

    def keep(volume: np.ndarray) -> None:
        """Store a volume on a second thread, while the next one is unpacked."""
        checksums.append(writer.submit(store, len(checksums), volume))
        may_lag = threads > 1 and len(checksums) < used  # the last must be there to be read back
        for checksum in checksums[-2 : -1 if may_lag else None]:
            checksum.result()

    coming = image.volumes(out)
    series = chain([next(coming)], coming)  # no memory is set aside on a header's word alone
    with ThreadPoolExecutor(1) as writer:
        scan = summarise(series, matrix, image.shape, image.affine, table, volumes, dwi.name, keep)
    scan.notes["sform_code"] = image.space
    is_aimed = np.nan_to_num(table.vectors).any(axis=1)  # MRtrix takes any other for b=0
    scan.notes["unweighted_bvals"] = (table.bvals * is_aimed)[volumes.unweighted].tolist()
    save_scan(out, scan, str([checksum.result() for checksum in checksums]))
    return out


def make_mask(scan: Path, folder: Path, *, mask: Path | None = None) -> Path:
    """Find the brain, or bring the given mask onto the scan's grid."""
    source, volumes, _ = load_scan(scan)
    warnings: Sequence[str]
    if mask:
        inside, warnings = read_volume(Path(mask), source.anatomy.shape, source.affine, "mask")
    else:
        inside, warnings = find_mask(source, volumes)
    usable_voxels(source, inside)
    out = Path(folder) / "scan_mask.nii.gz"
    out.parent.mkdir(parents=True, exist_ok=True)
    write_image(out, inside, source.affine, space=source.notes["sform_code"], warnings=warnings)
    return out


def select_voxels(
    scan: Path, scan_mask: Path, folder: Path, *, mend: bool = DEFAULTS.mend, threads: int = 1
) -> Path:
    """Check the volumes in the mask against each other and the table, mend and normalise them."""
    source, volumes, digest = load_scan(scan)
    inside, warnings = read_volume(Path(scan_mask), source.anatomy.shape, source.affine, "mask")
    out = Path(folder) / "voxels"

    def on_disk(shape: tuple[int, int]) -> tuple[DiskMatrix, Callable[[int, np.ndarray], None]]:
        signal = new_matrix(out, shape)
        return signal, signal.write

    voxels, mended = select(source, volumes, inside, warnings, on_disk, mend=mend, threads=threads)
    save_voxels(out, voxels, mended, digest)
    return out

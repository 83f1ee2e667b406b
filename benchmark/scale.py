"""Larger scans: time against size, and peak memory."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
from isal import igzip

from benchmark.bench import ROOT, Bench, Row
from pydra_fodl0.evaluation import signals
from pydra_fodl0.evaluation.phantoms import benchmark_phantom, bundle_phantom
from pydra_fodl0.evaluation.storage import save_phantom

_HCP_SHAPE = np.array([145, 174, 145])
_HCP_VOXELS = 900_000


def tenfold(bench: Bench) -> Iterator[Row]:
    """The same anatomy on a grid with ten times the voxels."""
    side, times = int(np.ceil(bench.side * 10 ** (1 / 3))), []
    for length in bench.side, side:
        save_phantom(benchmark_phantom((length,) * 3), scan := bench.folder / f"{length}.nii.gz")
        times.append(bench.time_fit(scan)[0])
    small, large = times
    measure = f"Ten times the voxels ({side}³)"
    yield Row(measure, f"{large:.1f} s and {small:.2f} s", large / small, "times", most=11)


def memory(bench: Bench) -> Iterator[Row]:
    """HCP's grid and 288 volumes, with a brain's number of voxels."""
    shape = (_HCP_SHAPE * bench.side // 64).tolist()
    count = _write_hcp(shape, bench.folder / "hcp.nii.gz")
    start, peak = time.perf_counter(), 0
    command = bench.fit_command(bench.folder / "hcp.nii.gz", report=True)
    with psutil.Popen(
        command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as run:
        while run.poll() is None:
            with suppress(psutil.Error):
                family = [run, *run.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.02)
    if run.returncode:
        raise RuntimeError(f"{command} ended with status {run.returncode}")
    measure = f"Peak memory with the report, for {count:,} voxels and 288 volumes"
    yield Row(measure, f"{time.perf_counter() - start:.0f} s", peak / 1e9, "GB", most=1.5)


def _write_hcp(shape: list[int], path: Path) -> int:
    """A ball of tiled phantom, zero outside as HCP's scans are. Returns its number of voxels."""
    table = signals.shelled_table({1000: 90, 2000: 90, 3000: 90}, n_b0=18)
    tile = bundle_phantom([side // 4 for side in shape], table, tangled=True, spacing=(1.25,) * 3)
    save_phantom(tile, path)  # for the tables
    radii = sum(axis**2 for axis in np.ix_(*(np.linspace(-1, 1, side) for side in shape)))
    brain = radii <= np.quantile(radii, _HCP_VOXELS / _HCP_SHAPE.prod())
    places = np.ix_(*(np.arange(n) % m for n, m in zip(shape, tile.mask.shape, strict=True)))
    header = nib.Nifti1Image(tile.data, tile.affine).header
    header.set_data_shape((*shape, len(tile.bvals)))
    with igzip.open(path, "wb", compresslevel=1) as file:
        header.write_to(file)
        for volume in np.moveaxis(tile.data, 3, 0):
            file.write((volume[places] * brain).tobytes("F"))
    return int(brain.sum())

"""The whole command beside MRtrix, SS3T-CSD and another release."""

import json
import shutil
import statistics
import subprocess
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from benchmark.bench import CORES, PROGRAM, Bench, Row, tables, timed
from study import ours
from study.mrtrix import Mrtrix
from study.peers import deconvolve_msmt, load_series
from study.records import Folders
from study.simulated import Bundles
from study.subsets import sample

_SUBJECTS = 4
_SAMPLE = 2000  # voxels that a slow peer is timed on


def long_scan(bench: Bench) -> Iterator[Row]:
    """One fit."""
    yield from _against_mrtrix(bench, "Long scan", bench.long_brain, 16, 4)
    yield from _against_other(bench, "Long scan", bench.time_fit(bench.long_brain), 1)


def short_scan(bench: Bench) -> Iterator[Row]:
    """It has fewer voxels and directions, so start-up weighs more."""
    yield from _against_mrtrix(bench, "Short scan", bench.short_brain, None, 2.5)


def _against_mrtrix(
    bench: Bench, name: str, scan: Path, whole: float | None, alone: float
) -> Iterator[Row]:
    """`whole` is the target against the chain, and `alone` that against CSD."""
    seconds, chain = bench.time_fit(scan)[0], bench.time_chain(scan)
    for peer, parts, target in ("MRtrix's chain", chain, whole), ("CSD alone", chain[1:2], alone):
        timings = f"{seconds:.2f} s and {' + '.join(f'{part:.1f}' for part in parts)} s"
        yield Row(f"{name}, against {peer}", timings, sum(parts) / seconds, "times", least=target)


def _against_other(bench: Bench, name: str, times: list[float], target: float) -> Iterator[Row]:
    if bench.other:
        said = subprocess.check_output([*PROGRAM, "--version"], cwd=bench.other, text=True)
        measure, timings = f"{name}, against release {said.split()[-1]}", "{:.2f} s and {:.2f} s"
        yield Row(measure, timings.format(*times), times[1] / times[0], "times", least=target)


def bids_study(bench: Bench) -> Iterator[Row]:
    """Copies of the long scan, each shifted by a voxel more, so that no result can be reused."""
    chain, root = sum(bench.time_chain(bench.long_brain)), bench.folder / "bids"
    image = nib.load(bench.long_brain)
    for number in range(_SUBJECTS):
        scan = root / f"sub-{number}" / "dwi" / f"sub-{number}_dwi.nii.gz"
        scan.parent.mkdir(parents=True)
        nib.Nifti1Image(np.roll(image.dataobj, number, 1), None, image.header).to_filename(scan)
        for table, copy in zip(tables(bench.long_brain), tables(scan), strict=True):
            shutil.copyfile(table, copy)
    description = {"Name": "Benchmark", "BIDSVersion": "1.10.0"}
    (root / "dataset_description.json").write_text(json.dumps(description))

    def command() -> list:
        shutil.rmtree(bench.out, ignore_errors=True)
        return [*PROGRAM, "bids", root, bench.out, "participant", "--no-report", "--nprocs", CORES]

    times = [seconds / _SUBJECTS for seconds in bench.in_turn(command, 1)]
    name, timings = "Each of four long scans in a BIDS study", f"{times[0]:.2f} s and {chain:.1f} s"
    yield Row(f"{name}, against MRtrix's chain", timings, chain / times[0], "times", least=20)
    yield from _against_other(bench, name, times, 1)


def against_ss3t(bench: Bench) -> Iterator[Row]:
    """Its deconvolution alone, which takes minutes, is timed on a sample of our mask."""
    import cs_dmri

    scan = bench.long_brain  # the package fails on the short one
    seconds = bench.time_fit(scan)[0]
    dwi = cs_dmri.DWI.from_files(scan, *tables(scan), mask=bench.mask(scan))
    mask = nib.load(bench.mask(scan)).get_fdata() > 0
    responses, chosen = dwi.estimate_responses(), sample(mask, _SAMPLE)
    options = {"responses": responses, "normalize": False, "n_threads": CORES}
    theirs = timed(lambda: cs_dmri.ss3t_pipeline(dwi.with_mask(chosen), **options))
    theirs *= mask.sum() / chosen.sum()
    timings = f"{seconds:.2f} s and {theirs:.0f} s"
    yield Row("Long scan, against SS3T-CSD", timings, theirs / seconds, "times")


def against_msmt(bench: Bench) -> Iterator[Row]:
    """Our time includes calibration. MRtrix is handed true responses, and timed on a sample."""
    shells = ((1000, 90), (2000, 90), (3000, 90))
    source = Bundles(seed=1, shells=shells, shape=(bench.side // 2,) * 3, spread=15)
    scan = source.build(Folders(bench.folder, bench.folder))["scan"]
    with threadpool_limits(1):
        seconds = bench.time_call(lambda: ours.fit(scan, threads=CORES))
    mrtrix, chosen = Mrtrix(bench.folder, scan.affine), sample(scan.scored, _SAMPLE)
    load_series(scan, mrtrix, sample(scan.scored, 1))
    pairs = [f"{name}.{kind}" for name in deconvolve_msmt(scan, mrtrix) for kind in ("txt", "mif")]
    options = "-mask", mrtrix.write("sample.nii", chosen), "-nthreads", CORES, "-force"
    theirs = bench.run("dwi2fod", "msmt_csd", "dwi.mif", *pairs, *options)
    theirs *= scan.scored.sum() / chosen.sum()
    measure = "Three shells of 90 directions, in memory, against MSMT-CSD"
    yield Row(measure, f"{seconds:.2f} s and {theirs:.1f} s", theirs / seconds, "times")


def report(bench: Bench) -> Iterator[Row]:
    """On the long scan. The two take turns, since the machine drifts by more than the report."""
    turns = (False, True) * bench.repeats
    times = [bench.run(*bench.fit_command(bench.long_brain, report=on)) for on in turns]
    plain, full = statistics.median(times[::2]), statistics.median(times[1::2])
    measure, timings = "Long scan with its report", f"{full:.2f} s and {plain:.2f} s"
    yield Row(measure, timings, full - plain, "s more", most=5)


def start(bench: Bench) -> Iterator[Row]:
    """Compiling, a first run from read-only kernels as in a container, and ``--help``."""
    kernels = bench.folder / "kernels"
    yield Row(
        "`fodl0 compile`", "", bench.run(*PROGRAM, "compile", NUMBA_CACHE_DIR=str(kernels)), "s"
    )
    built = _stamps(kernels)
    bench.run("chmod", "-R", "a-w", kernels)
    first, *later = (
        bench.run(*bench.fit_command(bench.short_brain), NUMBA_CACHE_DIR=str(kernels))
        for _ in range(bench.repeats + 1)
    )
    bench.run("chmod", "-R", "u+w", kernels)
    if _stamps(kernels) != built:  # as root can
        raise RuntimeError(f"a fit wrote to {kernels}, so its kernels were not all built")
    usual = statistics.median(later)
    measure, timings = "First run from read-only kernels", f"{first:.2f} s and {usual:.2f} s"
    yield Row(measure, timings, first - usual, "s more", most=1)
    seconds = statistics.median(bench.run(*PROGRAM, "--help") for _ in range(bench.repeats))
    yield Row("`fodl0 --help`", "", seconds, "s", most=0.3)


def _stamps(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}

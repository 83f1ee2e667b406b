"""A connectome from one fit, with MRtrix's ACT and SIFT2, and the fate of its streamlines."""

import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy.ndimage import binary_erosion, map_coordinates

from pydra_fodl0.engine.checks import check_inputs
from pydra_fodl0.engine.failures import RunError
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.engine.request import Request
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import INFO, SERIOUS
from pydra_fodl0.io.grids import as_volume, resample
from pydra_fodl0.io.images import read_image, write_image
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.io.read.table.find import used_files
from pydra_fodl0.io.read.table.folders import find_scan
from pydra_fodl0.io.store import versioned
from pydra_fodl0.pipelines.fits import Fit, export, find_fits, fit_scan
from pydra_fodl0.pipelines.steps import Step, Work, check_ready, working

PROGRAMS = ("tckgen", "tcksift2", "tck2connectome", "tckresample", "5ttcheck")
RESULTS = (
    *("5tt.nii.gz", "nodes.tsv", "tracks.tck", "weights.txt", "mu.txt", "streamlines.json"),
    "connectome.csv",
)
CARRIED = "tracts_labels.nii.gz"
_CORTEX, _DEEP, _WHITE, _CSF = range(4)  # the volumes of a five-tissue image
# FreeSurfer's thalamus, caudate, putamen, pallidum and accumbens, left and right.
_NUCLEI = (10, 11, 12, 13, 26, 49, 50, 51, 52, 58)
_OTHER_GREY = (3, 8, 17, 18, 42, 47, 53, 54)  # whole cortex, cerebellum, hippocampus, amygdala
_CAPSULE_FA = 0.45  # the thalamus has about 0.3, and the internal capsule 0.6
_MOST_NODES = 20_000


def run(options: Namespace) -> int:
    """The command. Each fit of a study gets a folder, and succeeds or fails by itself."""
    fits = find_fits(options.source)
    if not fits:
        _from_scan(options)
        return 0
    if options.mask or options.response:
        raise InputError(f"{options.source} is fitted already. Leave out --mask and --response.")
    if len(fits) == 1:
        _from_fit(fits[0], options.out, options)
        return 0
    if options.labels or options.tissues:
        raise InputError(
            f"{options.source} holds {len(fits)} fits, but --labels and --5tt are aligned with one "
            f"scan. Give one fit, such as {fits[0].path}, or use carried labels."
        )
    check_ready(PROGRAMS, (), overwrite=False)
    status = 0
    for fit in fits:
        if (options.out / fit.name / RESULTS[-1]).exists() and not options.overwrite:
            say(fit.name, "has a connectome, which is kept. Pass --overwrite for a new one.")
            continue
        print(fit.name, flush=True)
        try:
            _from_fit(fit, options.out / fit.name, options)
        except (InputError, RunError) as error:
            say("error", f"{fit.name}: {error}")
            status = max(status, 2 if isinstance(error, InputError) else 1)
    return status


def _from_fit(fit: Fit, out: Path, options: Namespace) -> None:
    labels = options.labels or fit.path.with_name(fit.prefix + CARRIED)
    if not (options.labels or labels.exists()):
        raise InputError(
            f"{labels} does not exist. Pass --labels, or carry a parcellation to the scan with "
            "fodl0 tracts --labels."
        )
    check_ready(PROGRAMS, (out / name for name in RESULTS), overwrite=options.overwrite)
    if not options.tissues and fit.record["settings"]["method"] != "refined":
        raise InputError(f"The method of {fit.path} finds no grey matter. Pass --5tt.")
    _check_images(labels, options.tissues, fit.file("mask.nii.gz"))
    with working(out, options.work_dir, options.nprocs) as work:
        work.publish(make_connectome(work, fit, labels, options.tissues, options.count), out)
    for finding in fit.findings:
        if finding.severity != INFO:
            say("serious warning" if finding.severity == SERIOUS else "warning", finding.message)


def _from_scan(options: Namespace) -> None:
    """Of the fit, the record and the report are kept."""
    out, kept = options.out, ("fit.json", "report.html")
    if not options.labels:
        raise InputError(f"{options.source} is no finished fit, so it needs --labels.")
    request = Request(find_scan(options.source), out, mask=options.mask, response=options.response)
    check_ready(PROGRAMS, (out / name for name in RESULTS + kept), overwrite=options.overwrite)
    check_inputs(request)
    _check_images(options.labels, options.tissues, options.mask)

    def fit_here(step: Step, *_: object) -> None:
        fit_scan(replace(request, out=step.folder), step.nprocs)

    with working(out, options.work_dir, options.nprocs) as work:
        fitted = work("fitting the scan", fit_here, used_files(request.given, request.settings))
        fit = Fit.load(fitted / "fit.json")
        _check_images(options.labels, options.tissues, fit.file("mask.nii.gz"))
        made = make_connectome(work, fit, options.labels, options.tissues, options.count)
        work.publish({name: fitted / name for name in kept} | made, out)


def _check_images(labels: Path, tissues: Path | None, mask: Path | None) -> None:
    """Refuse labels or tissues that are not such, or that lie beside the `mask` of the fit."""
    values, affine = _read_labels(labels)
    maps = {labels: (values > 0, affine)}
    if tissues:
        if open_image(tissues).shape[3:] != (5,):
            raise InputError(f"{tissues} must have five volumes, as MRtrix's 5ttgen writes them.")
        fractions, affine = read_image(tissues)
        maps[tissues] = fractions.sum(axis=3) > 0.5, affine
    if mask:
        brain, grid = read_image(mask)
        for path, (marked, affine) in maps.items():
            if not resample(marked, affine, brain.shape, grid, False)[brain > 0].any():
                raise InputError(f"{path} lies outside the fitted brain. Register it to the scan.")


def make_connectome(
    work: Work, fit: Fit, labels: Path, tissues: Path | None, count: int
) -> dict[str, Path]:
    """Run the steps, print what became of the streamlines, and return each of `RESULTS`."""
    carried, fod = fit.path.with_name(fit.prefix + CARRIED), fit.file("fod.nii.gz")
    if tissues:
        made = work("checking the tissue image", take_tissues, tissues)
    else:
        sources = [labels, *([carried] if carried.exists() else [])]
        fa = fit.file("fa.nii.gz") if "fa.nii.gz" in fit.record["files"] else None
        made = work("making the tissue image", make_tissues, fit.sources, sources, fa)
    tissues = made / "5tt.nii.gz"
    tracked = work(f"tracking {count:,} streamlines", track, fod, tissues, count)
    weighed = work("weighing them", weigh, tracked, fod, tissues)
    joined = work("joining the regions", connect, tracked, weighed, tissues, labels)
    _tell(versioned.load_document(joined / "streamlines.json", "streamlines"))
    places = (made, joined, tracked, weighed, weighed, joined, joined)
    return {name: place / name for name, place in zip(RESULTS, places, strict=True)}


def take_tissues(step: Step, tissues: Path) -> None:
    write_image(step.folder / "5tt.nii.gz", *read_image(tissues))
    step.run("5ttcheck", "5tt.nii.gz")


def make_tissues(step: Step, sources: list[Path], labels: list[Path], fa: Path | None) -> None:
    """The fit's tissues, with the deep nuclei of the first of `labels` that is FreeSurfer's.

    A label's rim is uncertain by a voxel, which would choke the internal capsule. So there, a
    voxel with the `fa` of a bundle stays as it is.
    """
    fractions, grid = read_image(export(step, sources) / "5tt.nii.gz")
    for path in labels:
        values, affine = _read_labels(path)
        if _is_freesurfers(values):
            deep = resample(np.isin(values, _NUCLEI), affine, fractions.shape[:3], grid, False)
            if fa:
                deep &= binary_erosion(deep) | (read_image(fa)[0] < _CAPSULE_FA)
            fractions[deep, _DEEP] = fractions[deep, :_CSF].sum(axis=1)
            fractions[deep, _CORTEX] = fractions[deep, _WHITE] = 0
            say("", f"the deep nuclei are marked from {path.name}")
            break
    else:
        say(
            "warning",
            "No labels in FreeSurfer's numbering mark the deep nuclei, so streamlines may run "
            "through the thalamus. Pass --5tt, or carry such labels with fodl0 tracts --labels.",
        )
    write_image(step.folder / "5tt.nii.gz", fractions, grid)


def track(step: Step, fod: Path, tissues: Path, count: int) -> None:
    said = step.run(
        *("tckgen", fod, "tracks.tck", "-act", tissues, "-seed_dynamic", fod, "-select", count),
        *("-backtrack", "-crop_at_gmwmi"),
        *("-cutoff", 0.1),  # ACT would halve it, and so follow the ripples round a sharp lobe
        verbosity="-info",
    )
    (step.folder / "log.txt").write_text(said, encoding="utf-8")
    if not _counts(step.folder)[0]:
        raise InputError("ACT kept no streamline. Is the tissue image aligned with the scan?")


def weigh(step: Step, tracked: Path, fod: Path, tissues: Path) -> None:
    tracks = tracked / "tracks.tck"
    step.run("tcksift2", tracks, fod, "weights.txt", "-act", tissues, "-out_mu", "mu.txt")


def connect(step: Step, tracked: Path, weighed: Path, tissues: Path, labels: Path) -> None:
    """The matrix, the label of each of its rows, and the streamlines' account."""
    values, affine = _read_labels(labels)
    nodes, tracks = _nodes(values), tracked / "tracks.tck"
    numbers = np.where(np.isin(values, nodes), np.searchsorted(nodes, values) + 1, 0)
    write_image(step.folder / "nodes.nii", numbers.astype(np.uint32), affine)
    rows = [f"{row}\t{label}\n" for row, label in enumerate(nodes, 1)]
    (step.folder / "nodes.tsv").write_text("".join(["row\tlabel\n", *rows]))
    step.run(
        *("tck2connectome", tracks, "nodes.nii", "connectome.csv", "-symmetric", "-zero_diagonal"),
        *("-tck_weights_in", weighed / "weights.txt", "-out_assignments", "assignments.txt"),
    )
    first, last = np.loadtxt(step.folder / "assignments.txt", int, ndmin=2).T
    step.run("tckresample", tracks, "ends.tck", "-endpoints")
    ends = nib.streamlines.load(step.folder / "ends.tck").streamlines.get_data()
    is_grey, is_outside = (flags.reshape(-1, 2) for flags in _classify_ends(ends, tissues))
    kept, generated = _counts(tracked)
    log = (tracked / "log.txt").read_text(encoding="utf-8").partition("rejection counts")[2]
    reasons = re.findall(r"\]   (?!Invalid seed)(.+): ([1-9]\d*)$", log, re.MULTILINE)
    account = {
        "generated": generated,
        "kept": kept,
        "rejected": {reason.lower(): int(number) for reason, number in reasons},
        "both_ends_in_grey_matter": is_grey.all(axis=1).sum(),
        "an_end_outside_the_brain": is_outside.any(axis=1).sum(),
        "joining_two_regions": np.sum((first != last) & (first > 0) & (last > 0)),
        "within_one_region": np.sum((first == last) & (first > 0)),
        "an_end_in_no_region": np.sum((first == 0) | (last == 0)),
        "regions": len(nodes),
        "regions_reached": len({*first, *last} - {0}),
    }
    versioned.save_document(step.folder / "streamlines.json", "streamlines", account)


def _counts(tracked: Path) -> tuple[int, int]:
    """The streamlines that ``tckgen`` kept, and all that it generated."""
    header = nib.streamlines.load(tracked / "tracks.tck", lazy_load=True).header
    return int(header["count"]), int(header["total_count"])


def _classify_ends(points: np.ndarray, tissues: Path) -> tuple[np.ndarray, np.ndarray]:
    """Which of (n, 3) world points touch grey matter, and which others are at the brain's edge."""
    fractions, affine = read_image(tissues)
    voxels = nib.affines.apply_affine(np.linalg.inv(affine), points).T
    cortex, deep, white, *rest = (
        map_coordinates(volume, voxels, float, order=1, mode="grid-constant")
        for volume in np.moveaxis(fractions, 3, 0)
    )
    # An end was cropped to where grey and white matter are level, and may lie just short of it.
    is_grey = (cortex + deep >= 0.9 * white) & (cortex + deep > 0)
    return is_grey, ~is_grey & (cortex + deep + white + sum(rest) < 0.99)


def _tell(account: dict[str, Any]) -> None:
    generated, kept = account["generated"], account["kept"]
    print(f"Of {generated:,} streamlines, {1 - kept / generated:.0%} were rejected:")
    for reason, number in account["rejected"].items():
        print(f"  {number / generated:4.0%} {reason}")
    print(f"Of the {kept:,} that were kept:")
    for key, words in (
        ("both_ends_in_grey_matter", "have both ends in grey matter"),
        ("an_end_outside_the_brain", "leave the tissue image without reaching grey matter"),
        ("joining_two_regions", "join two regions, and make the matrix"),
        ("within_one_region", "start and end in one region"),
        ("an_end_in_no_region", "have an end over 4 mm from any region"),
    ):
        print(f"  {account[key] / kept:4.0%} {words}")
    print(f"They reach {account['regions_reached']} of the {account['regions']} regions.")
    if account["an_end_in_no_region"] > kept / 2:
        say(
            "warning",
            "Most streamlines end in no region. Check that the labels cover the grey matter, and "
            "are aligned with the scan.",
        )


def _read_labels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    values, affine = read_image(path)
    values = as_volume(values, str(path))
    if not (values.any() and np.all((values >= 0) & (values < 2**31) & (values % 1 == 0))):
        raise InputError(f"{path} must number its regions with whole numbers, from 1.")
    return values.astype(np.int32), affine


def _is_freesurfers(labels: np.ndarray) -> bool:
    """Its white matter is 2 and 41, and it leaves 1, 6 and 9 unused."""
    present = set(np.unique(labels).tolist())
    return {2, 41} <= present and not present & {1, 6, 9}


def _nodes(labels: np.ndarray) -> np.ndarray:
    """The label of each row: FreeSurfer's grey matter, or else every number up to the largest."""
    present = np.unique(labels[labels > 0])
    if _is_freesurfers(labels):
        is_cortex = np.isin(present // 1000, (1, 2, 11, 12)) & (present % 100 > 0)
        return present[is_cortex | np.isin(present, _NUCLEI + _OTHER_GREY)]
    return np.arange(1, present[-1] + 1) if present[-1] <= _MOST_NODES else present

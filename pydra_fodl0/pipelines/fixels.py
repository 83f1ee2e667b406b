"""Two groups' fibre density, fixel by fixel. MRtrix does the registration and the statistics."""

import shlex
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from subprocess import TimeoutExpired
from tempfile import TemporaryDirectory

import numpy as np

from pydra_fodl0.bids.pooling import pool_responses, save_pooled
from pydra_fodl0.engine.failures import RunError
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import as_record, findings_of, serious
from pydra_fodl0.io.images import write_image
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.io.read.source import check_readable
from pydra_fodl0.io.read.table.find import used_files
from pydra_fodl0.io.store import versioned
from pydra_fodl0.io.store.formats import load_response
from pydra_fodl0.io.store.voxels import load_notes
from pydra_fodl0.model.harmonics import harmonic_count
from pydra_fodl0.pipelines.fits import Fit, export, fit_scan
from pydra_fodl0.pipelines.fixel_summary import summarise
from pydra_fodl0.pipelines.steps import Step, Work, check_ready, working
from pydra_fodl0.pipelines.subjects import Study, read_study
from pydra_fodl0.stages.scan import make_mask, read_scan, select_voxels

PROGRAMS = ("population_template", "mrregister", "fixelconnectivity", "fixelcfestats")
RESULTS = (
    *("response.json", "template.mif", "tracks.tck", "density", "stats", "reports"),
    *("design.tsv", "summary.html", "summary.json"),
)
_WARPS = ("-nl_warp", "warp.mif", "inverse.mif")
_TRIAL_SECONDS = 5  # MRtrix has read its options long before


def run(options: Namespace) -> int:
    """The command."""
    out, study = options.out, read_study(options)
    check_ready(PROGRAMS, (out / name for name in RESULTS), overwrite=options.overwrite)
    has_scans = any(subject.request for subject in study.subjects)
    _check_files(options, has_scans=has_scans)
    with working(out, options.work_dir, options.nprocs) as work:
        building, registering = _try_options(work.scratch(), options)
        if has_scans:
            _fit_scans(work, study, options.response)
            study.drop_bad_fits(options.include)
        design, columns = study.design()
        for name, reason in study.left_out.items():
            say(name, f"is left out. {reason}")
        fits = {subject.name: subject.fit for subject in study.subjects if subject.fit}
        is_shared = _check_comparable(study, list(fits.values()))
        fods, masks = (
            [f.file(f"{kind}.nii.gz") for f in fits.values()] for kind in ("fod", "mask")
        )
        if options.template:
            built = work("reading the template", take_template, options.template)
        else:
            built = work("building the template", build_template, fods, masks, building)
        template = built / "template.mif"
        warped = {
            name: work(f"registering {name}", warp, fit.sources, fod, mask, template, registering)
            for (name, fit), fod, mask in zip(fits.items(), fods, masks, strict=True)
        }
        common = work("tracking the template", connect, template, [*warped.values()], options.count)
        matched = work("matching the fixels", match, warped, common)
        tested = work(
            "testing", permute, [*fits], matched, common, design.tolist(), options.shuffles
        )
        last = work.scratch()
        summarise(last, study, design, columns, tested / "stats")
        (last.folder / "reports").mkdir()
        for name, fit in fits.items():
            with suppress(InputError):  # it was fitted with --no-report
                (last.folder / "reports" / f"{name}.html").symlink_to(fit.file("report.html"))
        places = [built, common, matched, tested, *4 * [last.folder]]
        results = {name: place / name for name, place in zip(RESULTS[1:], places, strict=True)}
        (out / "response.json").unlink(missing_ok=True)
        if is_shared:
            results["response.json"] = next(iter(fits.values())).file("response.json")
        work.publish(results, out)
    print(f"The picture is in {out / 'summary.html'}.")
    return 0


def _check_files(options: Namespace, *, has_scans: bool) -> None:
    if options.response:
        check_readable(options.response)
        if not has_scans:
            raise InputError(f"The scans of {options.source} are fitted. Leave out --response.")
    if options.template:
        if open_image(options.template).shape[3:] not in [
            (harmonic_count(n),) for n in range(2, 32, 2)
        ]:
            raise InputError(f"{options.template} is no FOD: its volumes are no set of harmonics.")
        if options.template_options:
            raise InputError("With --template none is built. Leave out --template-options.")


def _try_options(step: Step, options: Namespace) -> list[list[str]]:
    """The words for the template and for the registration, which MRtrix has taken in a trial."""
    (step.folder / "fods").mkdir()
    blob = np.exp(-np.sum(np.square(np.indices((24, 24, 24)).T - 11.5) / [60, 40, 25], axis=-1))
    fod = (blob[..., None] * np.linspace(1, 0.1, harmonic_count(8))).astype(np.float32)
    for name in ("a", "b"):
        write_image(step.folder / f"fods/{name}.nii", fod, np.diag([6, 6, 6, 1]))
    trials = {
        "template": ("population_template", "fods", "template.mif"),
        "register": ("mrregister", "fods/a.nii", "fods/b.nii", *_WARPS),
    }
    found = []
    for name, command in trials.items():
        try:
            found.append(words := shlex.split(getattr(options, f"{name}_options")))
            with suppress(TimeoutExpired):
                if words:
                    step.run(*command, *words, seconds=_TRIAL_SECONDS)
        except (RunError, ValueError) as error:
            raise InputError(f"--{name}-options cannot be used. {error}") from None
    return found


def _fit_scans(work: Work, study: Study, response: Path | None) -> None:
    """Fit each scan with one response: the given one, or the mean of the sound scans' own."""
    requests = {subject.name: subject.request for subject in study.subjects if subject.request}
    if not response:
        own = {
            name: work(
                f"finding the response of {name}", own_response, used_files(r.given, r.settings)
            )
            for name, r in requests.items()
        }
        response = work("averaging the responses", mean_response, own) / "response.json"
    for subject in study.subjects:
        subject.fit = fit_scan(replace(requests[subject.name], response=response), work.nprocs)


def own_response(step: Step, files: dict[str, Path]) -> None:
    """Save a scan's ``response.json``, with the findings of the scan's checks."""
    from pydra_fodl0.stages.calibration import fit_response

    with TemporaryDirectory(dir=step.folder) as name:
        scan = read_scan(files["dwi"], folder := Path(name))
        voxels = select_voxels(scan, make_mask(scan, folder, mask=files.get("mask")), folder)
        stored = versioned.load_document(fit_response(voxels, folder)[0], "response")
        stored |= as_record(findings_of(load_notes(voxels)) + findings_of(stored))
    versioned.save_document(step.folder / "response.json", "response", stored)


def mean_response(step: Step, own: dict[str, Path]) -> None:
    files = {name: folder / "response.json" for name, folder in own.items()}
    responses = {name: load_response(path) for name, path in files.items()}
    _check_shells([response.bvals for response in responses.values()])
    found = {
        n: serious(findings_of(versioned.load_document(p, "response"))) for n, p in files.items()
    }
    faults = {name: findings[0].message for name, findings in found.items() if findings}
    save_pooled(step.folder / "response.json", pool_responses(responses, faults))


def _check_shells(shells: list) -> None:
    for other in shells:
        if len(other) != len(shells[0]) or not np.allclose(other, shells[0], rtol=0.05):
            raise InputError(
                f"Densities from different shells cannot be compared: b = {np.round(shells[0])} "
                f"and {np.round(other)}. Fit the shells that all scans have, with --shells."
            )


def _check_comparable(study: Study, fits: list[Fit]) -> bool:
    """Refuse fits whose densities cannot be compared. Tells whether they share a response."""
    for fit in fits:
        fit.file("density.nii.gz")
    _check_shells([[shell["b"] for shell in fit.record["shells"]] for fit in fits])
    if len({fit.record["versions"]["pydra-fodl0"] for fit in fits}) > 1:
        study.notes.append("The fits are from different releases, whose densities differ.")
    if is_shared := all(fit.record["response"] == fits[0].record["response"] for fit in fits):
        return is_shared
    study.notes.append(
        "The scans were not fitted with one response, so each has its own unit of density, and a "
        "widespread loss is hidden. Fit them with --common-response, or with one --response."
    )
    say("warning", study.notes[-1])
    return False


def take_template(step: Step, template: Path) -> None:
    step.run("mrconvert", template, "template.mif")


def build_template(step: Step, fods: list[Path], masks: list[Path], words: list[str]) -> None:
    for folder, images in (("fods", fods), ("masks", masks)):
        (step.folder / folder).mkdir()
        for index, image in enumerate(images):
            (step.folder / folder / f"{index:04}.nii.gz").symlink_to(image)
    step.run("population_template", "fods", "template.mif", "-mask_dir", "masks", *words)


def warp(
    step: Step, sources: list[Path], fod: Path, mask: Path, template: Path, words: list[str]
) -> None:
    """The subject's fixels and mask on the template's grid. Fixels are turned, but not scaled."""
    step.run("mrregister", fod, template, "-mask1", mask, *_WARPS, *words)
    nearest = "-warp", "warp.mif", "-interp", "nearest"  # peaks cannot be averaged
    step.run("mrtransform", mask, "mask.mif", *nearest, "-datatype", "bit")
    step.run("fixel2peaks", export(step, sources) / "fixels/density.nii", "own.mif", "-number", 3)
    step.run("mrtransform", "own.mif", "moved.mif", *nearest, "-reorient_fod", "no")
    step.run("peaks2fixel", "moved.mif", "unturned", "-dataname", "fd.mif")
    step.run("fixelreorient", "unturned", "warp.mif", "fixels")


def connect(step: Step, template: Path, warped: list[Path], count: int) -> None:
    """The template's fixels where every subject has data, and the streamlines that join them."""
    step.run("mrmath", *(one / "mask.mif" for one in warped), "min", "mask.mif", "-datatype", "bit")
    step.run("fod2fixel", template, "fixels", "-mask", "mask.mif")
    region = "-seed_image", "mask.mif", "-mask", "mask.mif"
    step.run("tckgen", template, "tracks.tck", *region, "-angle", 22.5, "-select", count)
    step.run("fixelconnectivity", "fixels", "tracks.tck", "matrix")


def match(step: Step, warped: dict[str, Path], common: Path) -> None:
    """Each subject's density in the template's fixels, as it is and smoothed along the bundles."""
    for name, folder in warped.items():
        own = folder / "fixels/fd.mif"
        step.run("fixelcorrespondence", own, common / "fixels", "density", f"{name}.mif")
    step.run("fixelfilter", "density", "smooth", "smoothed", "-matrix", common / "matrix")


def permute(
    step: Step, names: list[str], matched: Path, common: Path, design: list, shuffles: int
) -> None:
    """Contrast 1 is the first group over the second, and contrast 2 the reverse."""
    (step.folder / "files.txt").write_text("".join(f"{n}.mif\n" for n in names), encoding="utf-8")
    np.savetxt(step.folder / "design.txt", design)
    contrast = np.append([1, -1], np.zeros(len(design[0]) - 2))
    np.savetxt(step.folder / "contrast.txt", [contrast, -contrast], fmt="%d")
    model = "files.txt", "design.txt", "contrast.txt", common / "matrix"
    step.run("fixelcfestats", matched / "smoothed", *model, "stats", "-nshuffles", shuffles)

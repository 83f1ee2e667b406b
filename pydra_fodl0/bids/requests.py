"""From the scans of a data set to requests to the runner."""

import os
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from pydra_fodl0.bids.dataset import MASK_SUFFIXES, companion
from pydra_fodl0.bids.names import BidsScan, parse_entities
from pydra_fodl0.bids.sidecars import make_sidecars, sidecar_names
from pydra_fodl0.engine import checks
from pydra_fodl0.engine.request import Request
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import WARNING, Finding
from pydra_fodl0.io.images import read_volume
from pydra_fodl0.io.read.image import open_image
from pydra_fodl0.io.read.source import check_readable
from pydra_fodl0.io.read.table.text import read_table
from pydra_fodl0.io.store.formats import load_response
from pydra_fodl0.stages.calibration import is_json_response


def make_requests(
    scans: Sequence[BidsScan], template: Request
) -> tuple[list[Request], dict[str, Exception]]:
    """A request for each scan that can have one, and the fault of each other, by name.

    `template` holds what the scans share. Its `out` is the top of the output data set.
    """
    _check_shared(template, len(scans))
    targets = Counter(scan.folder / scan.output_name("") for scan in scans)
    requests = []
    faults: dict[str, Exception] = {}
    for scan in scans:
        try:
            if targets[scan.folder / scan.output_name("")] > 1:
                raise InputError(
                    f"{scan.dwi} and another scan beside it would get the same output names. "
                    "Choose one with --bids-filter-file."
                )
            requests.append(make_request(scan, template))
        except InputError as error:
            faults[scan.name] = error
    return requests, faults


def check_contents(request: Request) -> None:
    """Read every image to its end, and raise `InputError` for a fault that shows on the way."""
    checks.check_inputs(request)
    scan = open_image(request.dwi)
    deque(scan.volumes(), maxlen=0)
    for kind, path in (("mask", request.mask), ("map", request.sigma_map)):
        if path:
            read_volume(path, scan.shape[:3], scan.affine, kind)


def _check_shared(template: Request, count: int) -> None:
    """Refuse once what would fail for every scan."""
    for path in filter(None, (template.response, template.sigma_map)):
        check_readable(path)
    if template.response:
        (load_response if is_json_response(template.response) else read_table)(template.response)
    if template.sigma_map and count > 1:
        raise InputError(
            f"{template.sigma_map} can be the noise map of one scan, but {count} are chosen. "
            "Choose one, give --sigma a number, or leave it out."
        )


def make_request(scan: BidsScan, template: Request) -> Request:
    """Raises `InputError` if the scan is misplaced, or its table or mask cannot be settled."""
    if scan.is_misplaced:
        start = "_".join(scan.folder.parts[:-1])
        raise InputError(
            f"{scan.dwi} names another participant or session than its folders do, so whose scan "
            f"it is cannot be told. Move it, or rename it and its tables to begin with {start}_."
        )
    bval, bvec = _inherited_tables(scan)
    return replace(
        template,
        dwi=scan.dwi,
        out=template.out / scan.folder,
        bval=bval,
        bvec=bvec,
        mask=companion(scan, MASK_SUFFIXES),
        label=scan.name,
        rename=scan.output_name,
        sidecars=partial(make_sidecars, scan, template.out),
        sidecar_names=sidecar_names(scan, template.settings.method),
        warnings=(*_warnings(scan, bvec), *template.warnings),
    )


def _inherited_tables(scan: BidsScan) -> tuple[Path | None, Path | None]:
    """The ``.bval`` and ``.bvec`` that apply, unless the scan has a ``.b``, which is preferred."""
    if os.path.lexists(scan.dwi.with_name(f"{scan.label}_dwi.b")):
        return None, None
    found = {extension: companion(scan, (f"dwi.{extension}",)) for extension in ("bval", "bvec")}
    if missing := [f".{extension}" for extension, path in found.items() if path is None]:
        raise InputError(
            f"{scan.dwi} has no {' or '.join(missing)} file beside it, and inherits none. "
            f"Add {scan.label}_dwi{missing[0]}, or leave the scan out with --bids-filter-file."
        )
    return found["bval"], found["bvec"]


def _warnings(scan: BidsScan, bvec: Path | None) -> Iterator[Finding]:
    if "preproc" not in scan.entities.get("desc", "").lower():
        message = (
            "The scan is not marked as preprocessed (desc-preproc). Nothing here corrects motion, "
            "eddy currents or distortion: for a study, give the output folder of QSIPrep or of a "
            "like pipeline."
        )
        yield Finding("not-preprocessed", WARNING, message)
    if bvec and (space := scan.entities.get("space")) and "space" not in parse_entities(bvec.name):
        message = (
            f"The scan is in space-{space}, but inherits {bvec.name}, which names no space. If "
            "the scan was turned and those vectors were not, every direction is off by that turn."
        )
        yield Finding("vectors-inherited", WARNING, message)

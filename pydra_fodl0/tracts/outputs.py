"""From a fit and bundles to the table, the profiles, the carried bundles and the page."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import SERIOUS, Finding, as_record, findings_of, serious
from pydra_fodl0.io.images import write_image
from pydra_fodl0.io.store import versioned
from pydra_fodl0.model.compute.threads import map_items
from pydra_fodl0.provenance import code_version, file_digest
from pydra_fodl0.report.render import render
from pydra_fodl0.tracts import checks, names, tables
from pydra_fodl0.tracts.atlas import Atlas, make_atlas, read_labels
from pydra_fodl0.tracts.bundles import Bundle, find_bundles, read_bundle, write_bundle
from pydra_fodl0.tracts.fibres import read_fibres
from pydra_fodl0.tracts.grid import Grid
from pydra_fodl0.tracts.measures import MEASURES, Tract, measure
from pydra_fodl0.tracts.names import Sources
from pydra_fodl0.tracts.pictures import Pictures, curve
from pydra_fodl0.tracts.registration import register


def digests_of(sources: Sources) -> dict[str, str]:
    """The SHA-256 of each file, and of the folder's bundles with their names, by role."""
    found = {}
    for role in ("template", "labels"):
        if path := getattr(sources, role):
            found[role] = file_digest(path)
    each = [
        (
            name,
            [file_digest(file) for file in (path, *sorted(path.glob("**/*"))) if not file.is_dir()],
        )
        for name, path in find_bundles(sources.folder).items()
    ]
    role = "atlas" if sources.atlas else "bundles"
    return {role: hashlib.sha256(ascii(each).encode()).hexdigest()} | found


@dataclass(frozen=True, eq=False)
class Reference:
    """The sources, read and checked once for any number of scans."""

    sources: Sources
    digests: dict[str, str]
    bundles: list[Bundle]
    atlas: Atlas | None
    labels: tuple[np.ndarray, Grid] | None

    @classmethod
    def read(cls, sources: Sources) -> "Reference":
        digests = digests_of(sources)
        bundles = [read_bundle(*item) for item in find_bundles(sources.folder).items()]
        if not any(len(bundle.points) for bundle in bundles):
            raise InputError(f"No bundle in {sources.folder} has a streamline. Make them again.")
        atlas = make_atlas(bundles, sources.atlas, sources.template) if sources.atlas else None
        labels = read_labels(sources.labels, atlas) if atlas and sources.labels else None
        return cls(sources, digests, bundles, atlas, labels)


def write_tracts(
    images: Mapping[str, Path],
    fit: Mapping[str, Any],
    reference: Reference,
    folder: Path,
    name: str,
    threads: int = 1,
) -> dict[str, Any]:
    """Write every file of `names` into an empty folder, and return the record.

    `images` are those of `fibres.IMAGES` that there are, and `fit` is ``fit.json`` or empty.
    """
    fibres, atlas, bundles, warp = read_fibres(images), reference.atlas, reference.bundles, None
    if atlas:
        if not fibres.sizes.any():
            raise InputError(
                f"{images['peaks']} has no fibre to register by. See the fit's report."
            )
        registration = register(fibres, atlas)
        warp = registration.warp
        bundles = map_items(
            lambda one: replace(one, points=warp.carry(one.points)), bundles, threads
        )
        figures, findings = checks.judge_registration(registration, reference.bundles, bundles)
    else:
        figures, findings = checks.judge_given(fibres, bundles)
    tracts = map_items(lambda bundle: measure(fibres, bundle), bundles, threads)
    is_withheld = bool(serious(findings)) and not reference.sources.keep_misregistered
    if is_withheld:
        tracts = [_withheld(tract) for tract in tracts]
    else:
        findings += checks.judge_tracts(fibres, tracts)
    for found in serious(findings_of(fit)):
        findings.append(Finding("doubtful-fit", SERIOUS, f"The fit is in doubt. {found.message}"))
    verdict = "misregistered" if is_withheld else "doubtful" if serious(findings) else ""

    rows = [tables.row_of(tract, verdict) for tract in tracts]
    tables.write_table(folder / names.TABLE, folder / names.SIDECAR, rows)
    tables.write_profiles(folder / names.PROFILES, tracts, *_identifiers(name))
    if warp:
        (folder / names.BUNDLES).mkdir()
        for bundle in bundles:
            write_bundle(folder / names.BUNDLES / f"{bundle.name}.tck", bundle)
    if warp and reference.labels and not is_withheld:
        values, grid = reference.labels
        slabs = map_items(
            lambda at: grid.sample(values, warp.carry_back(at), 0),
            list(fibres.stored.centres()),
            threads,
        )
        write_image(
            folder / names.LABELS, np.stack(slabs), fibres.stored.affine, space=fibres.space
        )
    record = {
        "software": code_version(),
        "inputs": {
            role: str(Path(vars(reference.sources)[role]).absolute()) for role in reference.digests
        },
        "digests": reference.digests,
        "fit_digests": {role: file_digest(path) for role, path in images.items()},
        "verdict": verdict or "sound",
        **as_record(findings),
        "checks": [asdict(figure) for figure in figures],
        "affine": warp.affine.tolist() if warp else None,
    }
    pictures = Pictures(fibres)
    page = render(
        "tracts.html",
        name=name,
        record=record,
        rows=rows,
        slices=pictures.slices(bundles, atlas, warp),
        pictures=map_items(pictures.tract, bundles, threads),
        profiles=[tract.profiles for tract in tracts],
        top=max(
            [1, *(np.nanmax(np.ceil(2 * t.profiles["density"]) / 2, initial=0) for t in tracts)]
        ),
        curve=curve,
    )
    (folder / names.PAGE).write_text(page, encoding="utf-8")
    versioned.save_document(folder / names.RECORD, "tracts", record)
    return record


def _withheld(tract: Tract) -> Tract:
    profiles = {name: np.full_like(values, np.nan) for name, values in tract.profiles.items()}
    return Tract(tract.bundle, tract.values | dict.fromkeys(MEASURES, np.nan), profiles)


def _identifiers(name: str) -> tuple[str, str]:
    """AFQ's subject and session. The session is whatever tells a BIDS subject's scans apart."""
    if not name.startswith("sub-"):
        return name, "unknown"
    subject, *words = name.split("_")
    kept = [word for word in words if re.match(r"(?!space-|model-|desc-preproc$)\w+-", word)]
    return subject, "_".join(kept) or "unknown"

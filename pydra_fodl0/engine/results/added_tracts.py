"""Adding tracts to a finished result. They have their own record, so the fit never changes."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydra_fodl0.engine import folders
from pydra_fodl0.engine.failures import describe
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import INFO, findings_of
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.store import versioned
from pydra_fodl0.provenance import file_digest
from pydra_fodl0.tracts import names
from pydra_fodl0.tracts.fibres import IMAGES
from pydra_fodl0.tracts.outputs import Reference, write_tracts


def beside(fit: Path, name: str) -> Path:
    """Where one of the tracts' files lies, given the path of the fit's record."""
    return fit.parent / (fit.name.removesuffix(RECORD) + name)


def load_record(fit: Path) -> dict[str, Any] | None:
    """The record of the tracts beside a fit's, if there is one."""
    if not os.path.lexists(path := beside(fit, names.RECORD)):
        return None
    with versioned.reading(path, "tracts"):
        record = versioned.load_document(path, "tracts")
        kinds = {
            "digests": dict,
            "fit_digests": dict,
            "files": list,
            "verdict": str,
            "software": str,
        }
        return record | {key: kind(record[key]) for key, kind in kinds.items()}


def is_current(fit: Path, record: dict[str, Any]) -> bool:
    """Whether the tracts are whole, and were measured on the fit that is there now."""
    now = {role: file_digest(path) for role, path in _images(fit)[1].items()}
    return record["fit_digests"] == now and all(beside(fit, n).exists() for n in record["files"])


def warn_if_outdated(fit: Path) -> None:
    """After a fit is replaced, its old tracts are still there."""
    with suppress(InputError):
        if (record := load_record(fit)) and not is_current(fit, record):
            table = beside(fit, names.TABLE)
            say("warning", f"{table} is of an earlier fit. Measure the tracts again.")


def _images(fit: Path) -> tuple[dict[str, Any], dict[str, Path]]:
    """A fit's record, and the images of it that tracts are measured on."""
    with versioned.reading(fit, "fit"):
        record = versioned.load_document(fit, "fit")
        files = {name: record["files"].get(f"{name}.nii.gz") for name in IMAGES}
        if not (files["mask"] and files["peaks"]):
            raise KeyError("peaks or mask")
        return record, {name: fit.parent / file for name, file in files.items() if file}


def add_to_each(
    fits: Iterable[Path], reference: Reference, *, overwrite: bool, threads: int
) -> int:
    """Each fit succeeds or fails by itself. The status is 2 if bad input explains all failures."""
    statuses = {0}
    for fit in fits:
        label = fit.name.removesuffix(RECORD).replace("_model-fodl0", "").rstrip("_")
        try:
            record, is_new = add_tracts(fit, reference, label, overwrite=overwrite, threads=threads)
            for finding in findings_of(record):
                kind = "note" if finding.severity == INFO else finding.severity
                say(f"{label}: {kind}" if label else kind, finding.message)
            if record["verdict"] == "misregistered":
                raise InputError(
                    f"The tracts' measures are n/a, for the reason above. Look at "
                    f"{beside(fit, names.PAGE)}. If all is well there, pass --keep-misregistered."
                )
            say(label, f"{'wrote' if is_new else 'already made:'} {beside(fit, names.TABLE)}")
        except Exception as error:
            say("error", f"{label}{': ' if label else ''}{describe(error)}")
            statuses.add(2 if isinstance(error, InputError) else 1)
    return 1 if 1 in statuses else max(statuses)


def add_tracts(
    fit: Path, reference: Reference, label: str, *, overwrite: bool, threads: int
) -> tuple[dict[str, Any], bool]:
    """Measure, unless the same is there already. Gives the record, and whether it is new."""
    staging = fit.with_name(f".{beside(fit, 'tracts').name}.partial")
    with folders.claim(staging, shown=fit.parent, advice="try again"):
        try:
            before = load_record(fit)
        except InputError:
            if not overwrite:
                raise
            before = None
        if before and not overwrite and _is_wanted(fit, before, reference):
            return before, False
        owned = [name for name in (before or {}).get("files", ()) if _is_ours(name)]
        _check_free(fit, reference, owned, overwrite)
        folders.clear(staging)
        try:
            summary, images = _images(fit)
            name = label or fit.resolve().parent.name
            record = write_tracts(images, summary, reference, staging, name, threads)
            _publish(fit, staging, record, owned, reference)
        finally:
            folders.clear(staging)
    return record, True


def _is_ours(name: str) -> bool:
    return name.startswith("tracts") and ".." not in Path(name).parts


def _is_wanted(fit: Path, before: dict[str, Any], reference: Reference) -> bool:
    """Raises `InputError` rather than lose a sound result from other sources, labels aside."""
    made, wanted = before["digests"], reference.digests
    is_sound = before["verdict"] != "misregistered"
    if not is_current(fit, before):
        return False
    if made == wanted:
        return is_sound or not reference.sources.keep_misregistered
    if is_sound and made != {role: digest for role, digest in wanted.items() if role != "labels"}:
        changed = sorted(role for role in made | wanted if made.get(role) != wanted.get(role))
        raise InputError(
            f"{beside(fit, names.TABLE)} was made with another choice of {' and '.join(changed)}. "
            "To replace it, run fodl0 tracts with --overwrite, which refits nothing."
        )
    return False


def _check_free(fit: Path, reference: Reference, owned: list[str], overwrite: bool) -> None:
    """Refuse to replace an input, or unless asked to, any other file of the user's."""
    planned = [names.TABLE, names.SIDECAR, names.PROFILES, names.PAGE]
    planned += [names.LABELS] if reference.labels else []
    planned += [f"{names.BUNDLES}/{b.name}.tck" for b in reference.bundles if reference.atlas]
    for name in planned:
        if _is_input(path := beside(fit, name), reference):
            raise InputError(f"{path} is an input, and would be replaced. Move it elsewhere.")
        if os.path.lexists(path) and name not in owned and not overwrite:
            raise InputError(f"{path} exists, and is not ours. Pass --overwrite to replace it.")


def _is_input(path: Path, reference: Reference) -> bool:
    sources = reference.sources
    given = filter(None, (sources.folder, sources.template, sources.labels))
    places = {path.resolve(), *([path.parent.resolve()] if path.suffix == ".tck" else [])}
    return path.exists() and any(source.resolve() in places for source in given)


def _publish(
    fit: Path, staging: Path, record: dict[str, Any], owned: list[str], reference: Reference
) -> None:
    """While files move, the record owns the old and the new and matches no fit.

    So a run that is killed here leaves nothing that passes for a result, and the next one mends it.
    """
    (staging / names.RECORD).unlink()
    made = (path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file())
    record["files"] = sorted(filter(_is_ours, made))
    moving = record | {"fit_digests": {}, "files": sorted({*owned, *record["files"]})}
    versioned.save_document(beside(fit, names.RECORD), "tracts", moving)
    for name in owned:
        if not _is_input(beside(fit, name), reference):
            beside(fit, name).unlink(missing_ok=True)
    with suppress(OSError):
        beside(fit, names.BUNDLES).rmdir()
    for name in record["files"]:
        beside(fit, name).parent.mkdir(exist_ok=True)
        (staging / name).replace(beside(fit, name))
    versioned.save_document(beside(fit, names.RECORD), "tracts", record)

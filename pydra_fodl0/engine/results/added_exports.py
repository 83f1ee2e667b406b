"""Adding exports to a finished result, from its own files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.engine.results import existing, publish
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.export.source import Source
from pydra_fodl0.io.images import read_image
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.store import formats, versioned
from pydra_fodl0.model.compute.threads import available_cores
from pydra_fodl0.model.harmonics import harmonic_count
from pydra_fodl0.model.signal.voxels import gather
from pydra_fodl0.settings import Settings
from pydra_fodl0.stages import exports

_PLACES = ("", "dwi/", "*/dwi/", "sub-*/*/dwi/")  # of a BIDS scan, from any level above it


def find_records(out: Path) -> list[Path]:
    """The record of the fit in a folder, or those of a study. One may be on its way into place."""
    if out.is_file() and out.name.endswith(RECORD):
        return [out]
    found = publish.find_records(out, RECORD) or [
        path for place in _PLACES for path in publish.find_records(out, f"{place}sub-*_{RECORD}")
    ]
    if not found:
        raise InputError(
            f"{out} holds no finished fit: there is no {RECORD}. "
            "Give the output folder of fodl0 fit or fodl0 bids."
        )
    return found


def add_exports(
    path: Path, tools: Sequence[str], *, overwrite: bool = False
) -> tuple[list[Path], list[str]]:
    """Publish exports beside the record at `path`. Gives their folders, and what they lack."""
    out, prefix = path.parent, path.name.removesuffix(RECORD)
    with publish.reserve(path) as staging:
        record = existing.load_record(path)
        with versioned.reading(path, "fit"):
            settings = Settings(**record["settings"] | {"exports": tools})
            source = _load_source(path, record, with_fod=exports.needs_fod(tools))
            inputs = [Path(file) for file in record["inputs"].values() if Path(file).exists()]
            owned, before = set(record["files"].values()), set(record["settings"]["exports"])

        def is_input(file: Path) -> bool:
            return file.exists() and any(map(file.samefile, inputs))

        files = exports.files_in(exports.write_exports(staging, settings.exports, source))
        names = {usual: publish.free_name(out, prefix + usual, is_input) for usual in files}
        existing.check_free(out, names.values(), owned, overwrite=overwrite)
        for usual, file in files.items():
            publish.stage(path, names[usual], file)
        record["files"] |= names
        record["settings"]["exports"] = sorted({*before, *tools})
        record[existing.ADDED] = sorted({*record.get(existing.ADDED, ()), *set(tools) - before})
        publish.conclude(path, record)
    return [out / (prefix + tool) for tool in settings.exports], exports.caveats(source, settings)


def _load_source(path: Path, record: dict[str, Any], *, with_fod: bool) -> Source:
    coefficients, response, fod = (
        path.parent / record["files"][name]
        for name in ("coefficients.npz", "response.json", "fod.nii.gz")
    )
    saved = formats.load_coefficients(coefficients)
    described = record["settings"]["method"], record["voxel_counts"]["fitted"]
    if (saved.method, len(saved.coefficients)) != described:
        raise _foreign(coefficients, path)
    source = exports.source_of(saved, formats.load_response(response), record, available_cores())
    if not np.allclose(source.response.axial, record["response"]["axial"]):
        raise _foreign(response, path)
    if not with_fod:
        return source
    volume, affine = read_image(fod)  # as it was written: a later release may draw it otherwise
    shape = (*saved.mask.shape, harmonic_count(record["settings"]["lmax"]))
    if volume.shape != shape or not np.allclose(affine, saved.affine, atol=1e-3):
        raise _foreign(fod, path)
    return replace(source, fod=gather(volume, saved.mask).astype(np.float32, copy=False))


def _foreign(file: Path, record: Path) -> InputError:
    return InputError(
        f"{file} is not from the fit that {record.name} records. Put it back, or fit again."
    )

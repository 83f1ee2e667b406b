"""The fit in other tools' formats, each in a folder named after its tool."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.findings import INFO, Finding
from pydra_fodl0.io.export.source import Source
from pydra_fodl0.io.store import formats
from pydra_fodl0.io.store.formats import Reconstruction
from pydra_fodl0.io.store.voxels import load_notes
from pydra_fodl0.model.harmonics import fod_harmonics
from pydra_fodl0.model.segmentation import TissueSignals, measure_tissues
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages.outputs import rule_of, solution_of
from pydra_fodl0.stages.shared import load_coefficients


def make_exports(
    voxels: Path,
    coefficients: Path,
    fitted_response: Path,
    folder: Path,
    *,
    exports: tuple[str, ...],
    lmax: int = DEFAULTS.lmax,
    fod_units: str = DEFAULTS.fod_units,
    threads: int = 1,
) -> list[Path]:
    """Write the fit in the formats of other tools, with a folder for each."""
    saved = load_coefficients(coefficients)
    record = load_notes(voxels) | describe_signal(solution_of(saved, voxels=voxels).voxels, saved)
    source = source_of(saved, formats.load_response(fitted_response), record, threads)
    if needs_fod(exports):
        source = replace(source, fod=fod_harmonics(saved.coefficients, lmax, fod_units, threads))
    return write_exports(folder, exports, source)


def needs_fod(tools: Container[str]) -> bool:
    """Whether their `Source` must hold the FOD, which is large."""
    return "dipy" in tools


def describe_signal(voxels: Voxels, saved: Reconstruction) -> dict[str, Any]:
    """What ``fit.json`` keeps of the scan, beside its notes, so that exports can do without it."""
    scheme = voxels.scheme
    sizes = zip(scheme.shells, np.bincount(scheme.shell_of), strict=True)
    found: dict[str, Any] = {"shells": [{"b": float(b), "volumes": int(n)} for b, n in sizes]}
    if saved.method == "refined":
        found["tissue_signals"] = vars(measure_tissues(voxels, saved.coefficients))
    return found


def source_of(
    saved: Reconstruction,
    response: Response,
    record: Mapping[str, Any],
    threads: int = 1,
) -> Source:
    """`record` is as ``fit.json``, which in an earlier release knew less of the scan."""
    shells, tissues = np.array([shell["b"] for shell in record["shells"]], float), None
    if signals := record.get("tissue_signals"):
        rows = np.array([signals["grey"], signals["csf"]], float)
        if rows.shape != (2, 1 + len(shells)) or not np.all((rows > 0) & np.isfinite(rows)):
            raise ValueError("its tissue_signals do not suit its shells")
        tissues = TissueSignals(*rows)
    unweighted = [float(b) for b in record.get("unweighted_bvals", [0])]
    saved = replace(saved, method=rule_of(saved))
    return Source(saved, response, shells, unweighted, tissues, threads)


def write_exports(folder: Path, tools: Iterable[str], source: Source) -> list[Path]:
    """Write a new folder for each tool, and return them."""
    folders = [folder / tool for tool in tools]
    for made in folders:
        made.mkdir()
        _exporter(made.name).write(made, source)
    return folders


def file_names(settings: Settings) -> list[str]:
    """The files of the exports that the settings ask for."""
    tools = settings.exports
    return [f"{tool}/{name}" for tool in tools for name in _exporter(tool).file_names(settings)]


def files_in(folders: Iterable[Path]) -> dict[str, Path]:
    """The files of written exports, under such names."""
    paths = ((folder, path) for folder in folders for path in sorted(folder.rglob("*")))
    return {p.relative_to(folder.parent).as_posix(): p for folder, p in paths if p.is_file()}


def caveats(source: Source, settings: Settings) -> list[str]:
    """What those exports lack, or need from their user."""
    texts = (t for tool in settings.exports for t in _exporter(tool).caveats(source, settings))
    return [Finding("export-limited", INFO, text) for text in texts]


def _exporter(tool: str) -> Any:
    """A module with ``write``, ``file_names`` and ``caveats``. DIPY's is slow to import."""
    return import_module(f"pydra_fodl0.io.export.{tool}")

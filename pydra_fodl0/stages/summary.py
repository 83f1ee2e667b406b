"""``fit.json``: what was done, to what, and how well it went."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from pydra_fodl0.findings import as_record, findings_of
from pydra_fodl0.io.images import read_image
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.read.table.find import used_files
from pydra_fodl0.io.store import formats, versioned
from pydra_fodl0.io.store.priors import describe_priors, load_noise
from pydra_fodl0.io.store.voxels import load_notes
from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.signal.voxels import Voxels, gather
from pydra_fodl0.provenance import code_version, versions
from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages import exports
from pydra_fodl0.stages.judgement import judge_fit
from pydra_fodl0.stages.options import option_warnings
from pydra_fodl0.stages.shared import load_coefficients, load_voxels


def write_summary(
    voxels: Path,
    fitted_response: Path,
    csf_diffusivity: Path,
    coefficients: Path,
    count: Path,
    folder: Path,
    *,
    noise: Path | None = None,
    priors: Path | None = None,
    settings: Settings = DEFAULTS,
    inputs: Mapping[str, Path | None],
    warnings: Sequence[str] = (),
) -> Path:
    """Write fit.json, with every stage's findings. Of the user's files it records the names."""
    loaded, notes = load_voxels(voxels), load_notes(voxels)
    saved, response = (
        load_coefficients(coefficients),
        formats.load_response(fitted_response),
    )
    fitted, signal = saved.coefficients, exports.describe_signal(loaded, saved)
    fibre = versioned.load_document(fitted_response, "response")
    water = versioned.load_document(csf_diffusivity, "csf")
    levels = versioned.load_archive(noise, "noise") if noise else {}
    quality = _quality(loaded, fitted, gather(read_image(count)[0], loaded.mask))
    quality |= {f"response_{name}": float(np.mean(fibre[name])) for name in ("axial", "radial")}
    if noise:
        measured = load_noise(noise, len(loaded))
        quality |= _noise_quality(loaded, fitted, measured.sigma)
        signal["noise"] = {"kind": measured.kind, "floor": measured.floor}
    found: list[str] = [
        one for stage in (notes, fibre, water, levels) for one in findings_of(stage)
    ]
    found += exports.caveats(exports.source_of(saved, response, notes | signal), settings)
    ignored = option_warnings(settings, (role for role, path in inputs.items() if path))
    findings, checks = judge_fit(
        loaded, notes, response, fitted.nmse, [*warnings, *ignored, *found]
    )
    del notes["residuals"]  # large, and for the report only
    record = {
        "versions": {**versions(), "code": code_version()},
        "settings": asdict(settings) | {"method": saved.method},
        "inputs": {role: str(path) for role, path in used_files(inputs, settings).items()},
        **notes,
        **signal,
        "response": formats.response_fields(response),
        "csf_diffusivity": water["diffusivity"],
        **as_record(findings),
        "checks": [asdict(check) for check in checks],
        "quality": quality,
        **(describe_priors(priors, loaded) if priors else {}),
    }
    return versioned.save_document(folder / RECORD, "fit", record)


def _quality(voxels: Voxels, fitted: Coefficients, counts: np.ndarray) -> dict[str, float]:
    shares = np.bincount(np.minimum(counts, 3).astype(int), minlength=4) / len(counts)
    figures = {
        "mask_volume_ml": len(voxels) * abs(np.linalg.det(voxels.affine[:3, :3])) / 1000,
        "median_nmse": np.median(fitted.nmse),
        "median_sum": np.median(fitted.total),
        "mean_csf": fitted.csf.mean(),
        "mean_count": counts.mean(),
        **{f"share_{count}_fibres": share for count, share in enumerate(shares)},
    }
    return {name: float(value) for name, value in figures.items()}


def _noise_quality(voxels: Voxels, fitted: Coefficients, noise: np.ndarray) -> dict[str, float]:
    """Each figure is left out where nothing defines it: no noise, or no fibre."""
    noisy = noise > 0
    samples = {"median_snr": voxels.s0[noisy] / noise[noisy], "median_uncertainty": fitted.cones}
    return {name: float(np.median(values)) for name, values in samples.items() if len(values)}

"""Fibres as FSL's ``bedpostx`` writes them, in the frame of a ``.bvec`` file."""

from pathlib import Path

import numpy as np

from pydra_fodl0.io.export.source import Source
from pydra_fodl0.io.read.gradients import frame_axes
from pydra_fodl0.settings import Settings, most_peaks

SAMPLES = 50  # as many as bedpostx keeps
_SEED = 0
_CONE = np.sqrt(-2 * np.log(0.05))  # the radius that holds 95% of a unit Gaussian in the plane
_LEAST_ANGLE = 1e-6  # probtrackx2 takes no step where theta or phi is exactly zero


def file_names(settings: Settings) -> list[str]:
    kinds = ["dyads{}", "mean_f{}samples"]
    if settings.method == "refined":
        kinds += ["merged_th{}samples", "merged_ph{}samples", "merged_f{}samples"]
    places = range(1, 1 + most_peaks(settings.method, settings.k))
    names = ["nodif_brain_mask", *(kind.format(place) for place in places for kind in kinds)]
    return [f"{name}.nii.gz" for name in names]


def write(folder: Path, source: Source) -> None:
    """Fibres count from 1. Dyads and fractions are zero where there is no such fibre."""
    peaks, axes = source.peaks, frame_axes(source.saved.affine, "fsl").astype(np.float32)
    source.write(folder / "nodif_brain_mask.nii.gz", np.ones(len(peaks.counts), np.uint8))
    for place, fractions in enumerate(peaks.fractions.T):
        dyads, i = peaks.directions[:, place] @ axes, place + 1
        source.write(folder / f"dyads{i}.nii.gz", dyads)
        source.write(folder / f"mean_f{i}samples.nii.gz", fractions)
        if source.is_refined:
            theta, phi = _draw_angles(dyads, peaks.cones[:, place], place)
            repeated = np.broadcast_to(fractions[:, None], theta.shape)
            for name, samples in (("th", theta), ("ph", phi), ("f", repeated)):
                source.write(folder / f"merged_{name}{i}samples.nii.gz", samples)


def caveats(source: Source, settings: Settings) -> list[str]:
    if source.is_refined:
        return []
    return [
        f"The {settings.method} method gives no uncertainty, so the fsl export has no samples "
        "for probtrackx2. The default method gives them."
    ]


def _draw_angles(dyads: np.ndarray, cones: np.ndarray, place: int) -> np.ndarray:
    """(2, n, SAMPLES) polar angles and azimuths, of which 95% lie in each dyad's cone.

    probtrackx2 follows the first fibre even where its fraction is zero. There it gets directions
    from the whole sphere, as from bedpostx, so that no axis is favoured.
    """
    rng = np.random.default_rng([_SEED, place])
    present = np.asarray(dyads.any(axis=1))
    centres, spreads = dyads[present], np.radians(cones[present, None]) / np.float32(_CONE)
    rows = np.ones_like(present) if place == 0 else present
    angles = np.zeros((2, len(dyads), SAMPLES), np.float32)
    for sample in range(SAMPLES):
        vectors = rng.standard_normal((np.count_nonzero(rows), 3), np.float32)
        steps = vectors[present[rows]]
        steps -= centres * np.sum(steps * centres, axis=1, keepdims=True)
        turns = spreads * np.linalg.norm(steps, axis=1, keepdims=True)
        vectors[present[rows]] = np.cos(turns) * centres + np.sinc(turns / np.pi) * spreads * steps
        x, y, z = vectors.T.copy()  # NumPy 1.26 rounds strided arrays by where they lie in memory
        drawn = np.stack([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
        angles[:, rows, sample] = np.where(drawn == 0, _LEAST_ANGLE, drawn)
    return angles

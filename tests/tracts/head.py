"""A small head of curved and crossing bundles: as an atlas, as a finished fit, and as a scan."""

import json
from functools import cache

import nibabel as nib
import numpy as np
from nibabel import orientations
from scipy.spatial import cKDTree

from pydra_fodl0.evaluation import phantoms
from pydra_fodl0.evaluation.tissue import Tissue

SHAPE, RADIUS, DENSITY = (26, 30, 20), 6.5, 0.45
AFFINE = nib.affines.from_matvec(3 * np.eye(3), -1.5 * (np.array(SHAPE) - 1))
CENTRES = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
BRAIN = (np.abs(CENTRES / [39, 45, 33]) ** 3).sum(-1) < 1
# Each bundle's start, control point and end.
_RIGHT = {
    "CST": [(7, -4, -24), (12, 6, 0), (24, -2, 20)],
    "AF": [(26, -26, -12), (24, -22, 20), (22, 28, 8)],
    "IFOF": [(12, -34, -4), (28, 0, -22), (14, 34, -8)],
}
PATHS = {
    "CC_front": [(-18, 28, 14), (0, 8, -2), (18, 28, 14)],
    "CC_body": [(-26, -8, 14), (0, -10, 4), (26, -8, 14)],
    **{f"{name}_R": path for name, path in _RIGHT.items()},
    **{f"{name}_L": np.multiply(path, [-1, 1, 1]) for name, path in _RIGHT.items()},
    "AF_L": [(-26, -22, -14), (-24, -26, 18), (-24, 28, 2)],  # as in a brain, the sides differ
}


def centreline(name):
    t = np.linspace(0, 1, 40)[:, None]
    start, control, end = np.array(PATHS[name], float)
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end


def streamlines(name, count=30):
    """Every other one runs backwards."""
    shifts = np.random.default_rng(len(name)).uniform(-2.6, 2.6, (count, 3))
    return [(centreline(name) + shift)[:: (-1) ** i] for i, shift in enumerate(shifts)]


def save_lines(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), str(path))


def save_atlas(folder, move=lambda points: points):
    for name in PATHS:
        save_lines(folder / f"{name}.tck", [move(line) for line in streamlines(name)])
    return folder


@cache
def _directions(name):
    line = centreline(name)
    distance, nearest = cKDTree(line).query(CENTRES)
    steps = np.gradient(line, axis=0)[nearest]
    return steps / np.linalg.norm(steps, axis=-1, keepdims=True) * (distance < RADIUS)[..., None]


def fibres(**kept):
    """(X, Y, Z, 3, 3) peaks. A bundle named in `kept` keeps that share, or such an image of it."""
    each = [DENSITY * _directions(n) * np.asarray(kept.get(n, 1))[..., None] for n in PATHS]
    peaks = np.stack(each, axis=3) * BRAIN[..., None, None]
    order = np.argsort(-np.linalg.norm(peaks, axis=-1).round(6), axis=-1, kind="stable")[..., :3]
    return np.take_along_axis(peaks, order[..., None], axis=3)


def save_image(path, values, affine=AFFINE, codes=None):
    image = nib.Nifti1Image(np.asarray(values, np.float32), affine)
    if codes:
        ends = orientations.io_orientation(affine), orientations.axcodes2ornt(codes)
        image = image.as_reoriented(orientations.ornt_transform(*ends))
    nib.save(image, path)
    return path


def save_fit(out, peaks=None, *, mask=BRAIN, move=None, codes=None, without=(), **record):
    """The files of a fit that found just these peaks, in a head that was moved by an affine."""
    peaks, move = fibres() if peaks is None else peaks, np.eye(4) if move is None else move
    turn = move[:3, :3] / np.cbrt(abs(np.linalg.det(move)))
    images = {
        "mask": mask,
        "peaks": (peaks @ turn.T).reshape(*SHAPE, -1),
        "density": 2 * np.linalg.norm(peaks, axis=-1),
        "fa": 0.5 + CENTRES[..., 1] / 100,
        "md": np.full(SHAPE, 7e-4),
    }
    files = {f"{name}.nii.gz": values for name, values in images.items() if name not in without}
    out.mkdir(parents=True, exist_ok=True)
    for name, values in files.items():
        save_image(out / name, values, move @ AFFINE, codes)
    record |= {"format": "fodl0-fit", "version": 1, "files": {name: name for name in files}}
    (out / "fit.json").write_text(json.dumps(record))
    return out


def scan(seed=0, **kept):
    peaks = fibres(**kept)
    white = np.linalg.norm(peaks, axis=-1).sum(-1)
    peaks /= np.where(white > 0, white, 1)[..., None, None]
    csf = 1.0 * (np.linalg.norm(CENTRES - [0, -26, 6], axis=-1) < 8) * (white == 0)
    tissue = Tissue(peaks, BRAIN * (white == 0) - csf, csf)
    return phantoms.simulate(tissue, seed=seed, spacing=(3, 3, 3), csf_brightness=2)

"""The page is drawn from a made-up fit whose fibres all point at one bright spot.

In a right picture of any slice, the sticks meet where the anatomy is brightest, on the sides
labelled R, A and S. A mirrored stick, bitmap or label breaks that.
"""

from dataclasses import asdict

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.fit import VoxelFit
from pydra_fodl0.model.peaks import extract_peaks
from pydra_fodl0.model.signal.dictionary import build_dictionary
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.sphere import half_sphere
from pydra_fodl0.model.signal.voxels import Voxels, gather
from pydra_fodl0.settings import Settings

SPOT = np.array([7.3, 9.1, 5.2])  # mm right of, in front of and above the middle of the grid
TILT = Rotation.from_euler("xyz", [14, -9, 17], degrees=True).as_matrix()
SAGITTAL = np.array([[0, 0, -1], [-1, 0, 0], [0, -1, 0]])
GRIDS = {
    "RAS": 2 * np.eye(3),
    "LAS": np.diag([-2, 2, 2]),
    "LPS": np.diag([-2, -2, 2]),
    "sagittal": 2 * SAGITTAL,
    "anisotropic": SAGITTAL * [1.5, 2, 4],
    "oblique": TILT * [-1.5, 2, 3],
    "sheared": TILT @ [[2, 0.5, 0], [0, -2, 0.4], [0, 0, 2.5]],
}


def make_fit(edges=GRIDS["RAS"], shape=(21, 19, 17), direction=None, bvals=(2000,)):
    affine = from_matvec(edges, -edges @ (np.array(shape) - 1) / 2)
    offsets = SPOT - apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    distances = np.linalg.norm(offsets, axis=-1)
    mask = np.ones(shape, bool)
    n = mask.size
    axes = gather(offsets / distances[..., None], mask)
    if direction is not None:
        axes = np.tile(direction, (n, 1))
    scheme = Scheme(np.resize(bvals, 30).astype(float), half_sphere(30))
    ones = np.ones(n, np.float32)
    voxels = Voxels(np.ones((n, 30), np.float32), ones, np.zeros((n, 6)), mask, affine, scheme)
    coefficients = Coefficients(
        ones.astype(np.int32), axes.astype(np.float32), 0.8 * ones, -ones.astype(np.int32),
        5 * ones, 0.1 * ones, 0.1 * ones, ones, 0.01 * ones, np.zeros((n, 0), np.float32),
    )  # fmt: skip
    response = Response([2000], [1.7e-3], [0.3e-3], 1000)
    nearest = np.argsort(gather(distances, mask))
    fit = VoxelFit(
        response, nearest[:7], nearest[-5:], build_dictionary(scheme, response, 2.9e-3, 200),
        40 * ones, coefficients, extract_peaks(coefficients, "refined"), [],
    )  # fmt: skip
    return voxels, (1000 / (1 + distances / 10)).astype(np.float32), fit


def make_record(inputs=None, warnings=(), **settings):
    return {
        "settings": asdict(Settings(**settings)),
        "warnings": list(warnings),
        "versions": {"numpy": np.__version__},
        "inputs": {"dwi": "/study/dwi.nii.gz"} | (inputs or {}),
        "noise": {"kind": "magnitude", "floor": 1.0},
        "gradient_frame": "fsl",
        "voxel_counts": {"fitted": 1},
    }


def finding(severity, message="Something is amiss."):
    return {"code": f"{severity}-code", "severity": severity, "message": message}


def check(value, low, high, passed=True, title="A check", unit=""):
    fields = {"value": value, "low": low, "high": high, "passed": passed}
    return {"name": "check", "title": title, "unit": unit, **fields}

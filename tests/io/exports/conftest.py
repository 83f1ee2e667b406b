"""Exports of known fibres on every kind of grid, so that a fault is the export's own."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from pydra_fodl0.evaluation import signals, storage
from pydra_fodl0.evaluation.phantoms import simulate
from pydra_fodl0.evaluation.tissue import Tissue
from pydra_fodl0.io.export.source import Source
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.io.store.formats import Reconstruction
from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.fit import fit_voxels
from pydra_fodl0.model.harmonics import fod_harmonics
from pydra_fodl0.model.segmentation import measure_tissues
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.settings import EXPORTS, Settings
from pydra_fodl0.stages.exports import write_exports

# No flip or swap of axes maps either fibre near itself or the other.
MAIN = np.array([0.80, 0.50, 0.33]) / np.linalg.norm([0.80, 0.50, 0.33])
MINOR = np.array([0.15, -0.70, 0.70]) / np.linalg.norm([0.15, -0.70, 0.70])


@pytest.fixture(scope="session", params=storage.ORIENTATIONS)
def exported(request, tmp_path_factory):
    """One straight bundle, crossed by a lesser one in a third of the grid, on uneven voxels."""
    shape = (12, 10, 8)
    fibres = np.zeros((*shape, 3, 3))
    fibres[..., 0, :] = MAIN
    fibres[:4, :, :, :2] = 0.65 * MAIN, 0.35 * MINOR
    csf = np.zeros(shape)
    fibres[-1, 0], csf[-1, 0] = 0, 1
    phantom = simulate(
        Tissue(fibres, np.zeros(shape), csf),
        signals.shelled_table({2000: 30}),
        kernel=signals.tensor(1.7e-3, 0.3e-3),
        snr=np.inf,
        spacing=(2, 2.5, 3),
    )
    phantom = storage.reorient(phantom, request.param)
    mask = phantom.mask
    mask[0, 0, :3] = False
    table = phantom.bvals, phantom.bvecs
    voxels, _ = prepare_voxels(
        phantom.data, *table, affine=phantom.affine, frame="world", mask=mask
    )
    response = Response([2000], [1.7e-3], [0.3e-3], 1000.0)
    fit = fit_voxels(voxels, Settings(sigma=5, spatial=False), response=response)
    folder, fod = tmp_path_factory.mktemp(request.param), fod_harmonics(fit.coefficients, 8)
    saved = Reconstruction(fit.coefficients, voxels.mask, voxels.affine, "refined", 5)
    tissues = measure_tissues(voxels, fit.coefficients)
    source = Source(saved, response, voxels.scheme.shells, tissues=tissues, fod=fod)
    write_exports(folder, EXPORTS, source)
    centre = nib.affines.apply_affine(phantom.affine, np.subtract(mask.shape, 1) / 2)
    return SimpleNamespace(
        folder=folder,
        phantom=phantom,
        truth=phantom.truth * mask[..., None, None],
        voxels=voxels,
        source=source,
        fod=fod,
        main=MAIN,
        centre=centre,
    )


@pytest.fixture(scope="session")
def source_with():
    """A made-up fit, from (n, p, 3) directions times fractions in the voxels of a mask."""

    def make(vectors, mask, affine=None, method="refined", cones=0.0, **scan):
        fractions = np.linalg.norm(vectors, axis=-1)
        present, zeros = fractions > 0, np.zeros(len(vectors), "f4")
        weights = fractions[present].astype("f4")
        coefficients = Coefficients(
            counts=present.sum(axis=1, dtype="i4"),
            directions=(vectors[present] / weights[:, None]).astype("f4"),
            weights=weights,
            atoms=np.full(len(weights), -1, "i4"),
            cones=np.broadcast_to(cones, present.shape)[present].astype("f4"),
            **dict.fromkeys(("csf", "grey", "nmse"), zeros),
            total=fractions.sum(axis=1, dtype="f4"),
            harmonics=np.zeros((len(vectors), 0), "f4"),
        )
        saved = Reconstruction(
            coefficients, mask, np.eye(4) if affine is None else affine, method, 5
        )
        response, fod = Response(2000, 2e-3, 3e-4, 1), fod_harmonics(coefficients, 8)
        return Source(saved, response, np.array([2000]), fod=fod, **scan)

    return make


@pytest.fixture(scope="session")
def assert_same_axes():
    """Compare (..., 3) vectors, whose signs mean nothing."""

    def check(found, truth, tolerance=0.03):
        errors = [np.linalg.norm(found - sign * truth, axis=-1) for sign in (1, -1)]
        assert np.minimum(*errors).max() < tolerance

    return check


@pytest.fixture(scope="session")
def assert_follows():
    """Streamlines, in world millimetres, must be long and run along a direction."""

    def check(streamlines, direction, degrees):
        spans = np.array([line[-1] - line[0] for line in streamlines])
        lengths = np.linalg.norm(spans, axis=1)
        assert len(spans) and lengths.min() > 15
        assert np.all(np.abs(spans @ direction) / lengths > np.cos(np.radians(degrees)))

    return check

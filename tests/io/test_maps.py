"""The maps that are derived from a fit, against DIPY and closed forms."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel, from_lower_triangular

import pydra_fodl0
from pydra_fodl0.evaluation import phantoms, storage
from pydra_fodl0.model.signal.eigen import principal_axes


@pytest.fixture(scope="module")
def fitted():
    phantom = phantoms.bundle_phantom((12, 12, 6))
    phantom = storage.rotate(storage.reorient(phantom, "sagittal"))
    table = phantom.bvals, phantom.bvecs
    return phantom, pydra_fodl0.fit(
        phantom.data, *table, affine=phantom.affine, frame="world", threads=1
    )


def test_the_tensors_maps_equal_dipys_in_the_world_frame(fitted):
    phantom, result = fitted
    model = TensorModel(gradient_table(phantom.bvals, bvecs=phantom.bvecs))
    theirs = model.fit(phantom.data[result.fa > 0.3])
    for name, expected in (("ad", theirs.ad), ("rd", theirs.rd), ("colour_fa", theirs.color_fa)):
        errors = np.abs(getattr(result, name)[result.fa > 0.3] - expected)
        assert np.quantile(errors, 0.95) < 0.02 * expected.max(), name


def test_total_density_is_the_integral_of_the_fod(fitted):
    _, result = fitted
    integral = np.sqrt(4 * np.pi) * result.fod[..., 0]
    np.testing.assert_allclose(result.total_density, integral, atol=1e-4)
    assert result.total_density.max() > 0.8


def test_the_closed_form_equals_lapack_and_survives_round_tensors():
    lower = np.random.default_rng(0).normal(0, 1e-3, (500, 6))
    values, vectors = np.linalg.eigh(from_lower_triangular(lower))
    largest, axes = principal_axes(lower[:, [0, 2, 5, 1, 3, 4]])
    np.testing.assert_allclose(largest, values[:, 2], atol=1e-8)
    np.testing.assert_allclose(axes, np.abs(vectors[:, :, 2]), atol=1e-4)
    largest, axes = principal_axes(np.array([[0, 0, 0, 0, 0, 0], [2, 2, 2, 0, 0, 0]]))
    assert largest.tolist() == [0, 2] and not axes.any()

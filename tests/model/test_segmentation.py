"""Tissue signals and volumes, from true fractions, so that a fault is not the fit's."""

from types import SimpleNamespace

import numpy as np
import pytest

from pydra_fodl0.evaluation import phantoms, signals
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.model.segmentation import five_tissues, measure_tissues
from pydra_fodl0.model.signal.voxels import gather


def _fractions(grey, csf, total):
    return SimpleNamespace(
        grey=np.array(grey), csf=np.array(csf), total=np.array(total), lobes=None
    )


@pytest.mark.parametrize("has_csf", [True, False])
def test_signals_are_those_simulated(has_csf):
    table = signals.shelled_table({700: 12, 1500: 12})
    phantom = phantoms.bundle_phantom((16, 16, 6), table, snr=1e4, csf_brightness=3)
    mask = phantom.mask & (has_csf | (phantom.csf == 0))
    voxels, _ = prepare_voxels(
        phantom.data, *table, affine=phantom.affine, frame="world", mask=mask
    )
    true = _fractions(gather(phantom.grey, mask), gather(phantom.csf, mask), np.ones(len(voxels)))
    found, bvals = measure_tissues(voxels, true), np.array([0, 700, 1500])
    np.testing.assert_allclose(found.grey, np.exp(-bvals * phantoms.GREY_DIFFUSIVITY), rtol=0.01)
    water = np.exp(-bvals * phantoms.CSF_DIFFUSIVITY)
    np.testing.assert_allclose(found.csf, water * (3 if has_csf else 1), rtol=0.01)


def _segmented(fibre, fluid, brightness=3.0):
    """The five tissues of a cube of 2 mm voxels with these volume fractions."""
    mask = np.ones(fibre.shape, bool)
    grey, csf = (gather(v, mask) for v in (1 - fibre - fluid, fluid * brightness))
    total = gather(fibre, mask) + grey + csf
    fit = _fractions(grey / total, csf / total, np.ones(mask.size))
    return five_tissues(fit, mask, (1, brightness))


@pytest.fixture
def layers():
    """Along x: white matter that is a third isotropic, cortex that holds some fibre, and fluid."""
    x = np.indices((30, 20, 20))[0]
    noise = np.random.default_rng(0).normal(0, 0.1, x.shape)
    return np.select([x < 18, x < 24], [0.65 + noise, 0.2 + noise]).clip(0, 1), 1.0 * (x >= 24)


def test_noisy_fractions_become_whole_tissues(layers):
    tissues = _segmented(*layers)
    np.testing.assert_allclose(tissues.sum(axis=-1), 1, atol=1e-6)
    assert tissues[:17, ..., 2].min() > 0.5 and tissues[:17, ..., 2].mean() > 0.97
    assert np.mean(tissues[19:24, ..., 0] > 0.5) > 0.99 and tissues[24:, ..., 3].min() == 1


def test_bright_fluid_counts_by_its_volume(layers):
    fibre, fluid = layers
    fibre[23], fluid[23] = 0.1, 0.5
    np.testing.assert_allclose(_segmented(fibre, fluid)[23, ..., 3], 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("radius", "fibres", "water", "tissue"),
    [(2.5, 0.1, 0, 2), (5, 0.33, 0.5, 2), (5, 0.1, 0, 0), (2.5, 0, 1, 3)],
    ids=["a small lesion is white", "so is oedema", "a nucleus is grey", "a cavity is fluid"],
)
def test_what_white_matter_encloses(layers, radius, fibres, water, tissue):
    fibre, fluid = layers
    ball = np.linalg.norm(np.indices(fibre.shape) - 8, axis=0) < radius
    fibre[ball], fluid[ball] = fibres, water
    assert np.mean(_segmented(fibre, fluid)[ball, tissue] > 0.5) > 0.9


@pytest.mark.parametrize(("share", "tissue"), [(0.1, 0), (0.7, 2)])
def test_one_tissue_is_not_split_in_two(share, tissue):
    fibre = np.random.default_rng(0).normal(share, 0.08, (16, 16, 16)).clip(0, 1)
    assert np.mean(_segmented(fibre, 0 * fibre)[..., tissue] > 0.5) > 0.99


def test_no_streamline_may_end_where_nothing_was_found():
    volumes = five_tissues(_fractions([0], [0], [0]), np.array([[[True, False]]]), (1, 3))
    assert volumes[0, 0].tolist() == [[0, 0, 0, 1, 0], [0] * 5]

"""Stand-in directions against the fit of every volume."""

from dataclasses import replace

import numpy as np
import pytest

from pydra_fodl0 import Settings
from pydra_fodl0.evaluation import signals
from pydra_fodl0.evaluation.phantoms import bundle_phantom, unrelated_phantom
from pydra_fodl0.model.fit import fit_voxels
from pydra_fodl0.model.refined.fitter import Fitter, make_objective, relative_noise
from pydra_fodl0.model.refined.layout import AXIS, SQUARES
from pydra_fodl0.model.refined.posterior import best_models
from pydra_fodl0.model.refined.voxel.condensing import condense
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.sphere import half_sphere

LONG = signals.shelled_table({1000: 64})


@pytest.fixture(scope="module")
def long_scan(prepare):
    voxels, _ = prepare(unrelated_phantom(1500, LONG, snr=20))
    return voxels, fit_voxels(voxels, Settings())


def test_stand_ins_are_the_signal_in_their_own_directions(long_scan):
    dictionary = long_scan[1].dictionary
    few, axes = condense(dictionary, 0.05), half_sphere(50)
    assert len(few.scheme) <= 32

    def signal(scheme):
        return dictionary.response.signal(1000.0, axes @ scheme.directions.T).astype(np.float32)

    found, rest = few.apply(signal(dictionary.scheme))
    expected = signal(few.scheme)
    np.testing.assert_allclose(found[:, : len(few.scheme)] / few.weights, expected, atol=0.005)
    assert rest.max() < 0.05**2


def test_noise_stays_white_and_none_is_lost(long_scan):
    few = condense(long_scan[1].dictionary, 0.05)
    found, rest = few.apply(np.random.default_rng(0).normal(size=(20_000, 64)).astype(np.float32))
    kept = len(few.scheme)
    np.testing.assert_allclose(np.cov(found[:, :kept].T), np.eye(kept), atol=0.06)
    assert rest.mean() == pytest.approx(64 - kept, rel=0.01)


def test_the_fit_is_that_of_all_the_volumes(long_scan):
    voxels, fit = long_scan
    whole, noise = Fitter(fit.dictionary, fit.priors.tissue), relative_noise(fit.sigma, voxels.s0)
    objective = make_objective(fit.priors.tissue, 2.0)
    every, few = (
        f.fit(objective, voxels.signal[:], noise) for f in (whole, replace(whole, quiet=0.05))
    )
    assert not np.array_equal(every.fibres, few.fibres)
    counts = best_models(every).counts
    assert np.mean(best_models(few).counts == counts) > 0.97
    axes = [models.fibres[counts == 1, 0, AXIS : AXIS + 3] for models in (every, few)]
    assert np.quantile(np.abs(np.sum(axes[0] * axes[1], axis=1)), 0.02) > np.cos(np.radians(0.5))
    squares = [models.heads[counts == 1, 1, SQUARES] for models in (every, few)]
    np.testing.assert_allclose(*squares, rtol=0.05)


@pytest.mark.parametrize("case", ["quiet", "short", "one-sided", "no shells"])
def test_nothing_is_condensed_where_it_would_show(long_scan, case):
    dictionary, many = long_scan[1].dictionary, half_sphere(160)
    bvals, directions, noise = {
        "quiet": (1000.0, dictionary.scheme.directions, 1e-5),
        "short": (1000.0, half_sphere(30), 0.05),
        "one-sided": (1000.0, many[np.abs(many[:, 2]) > 0.6], 0.05),
        "no shells": (np.linspace(300, 3000, 64), half_sphere(64), 0.05),
    }[case]
    scheme = Scheme(np.full(len(directions), bvals), directions, 1)
    assert condense(replace(dictionary, scheme=scheme), noise) is None


def test_threads_change_no_bit(prepare):
    voxels, _ = prepare(bundle_phantom((24, 24, 8), LONG))
    one, two = (fit_voxels(voxels, Settings(), threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(one.peaks.vectors, two.peaks.vectors)

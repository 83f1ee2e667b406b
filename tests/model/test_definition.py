"""The NumPy definition against numerical derivatives, and the kernels against the definition."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.transform import Rotation

from pydra_fodl0.evaluation import signals
from pydra_fodl0.model.constants import CONSTANTS, TERMS, Constants, without
from pydra_fodl0.model.refined import definition, layout
from pydra_fodl0.model.refined.definition import Component, Fibre, Voxel
from pydra_fodl0.model.refined.fitter import Fitter, make_objective
from pydra_fodl0.model.signal.dictionary import build_dictionary
from pydra_fodl0.model.signal.response import Response, Tissue
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.sphere import half_sphere

RESPONSE, SIGMA = Response(2000, 1.7e-3, 0.3e-3, 1.0), 0.03
TISSUE = Tissue((2000,), (0.8e-3,), anisotropy_sd=0.03)


def dictionary_of(*shells):
    scheme = Scheme(np.resize(np.array(shells, float), 40), half_sphere(40), 2)
    return build_dictionary(scheme, RESPONSE, 3e-3, 200)


def draw_fibres(rng, count):
    frame = Rotation.random(None, rng).as_matrix()
    return [
        Fibre(frame[k], frame[k - 1], rng.normal(0, 0.015, 2), rng.uniform(0, 0.02), 0.8 / count)
        for k in range(count)
    ]


def moved(fibres, isotropic, step):
    """The parameters after a step, which is in the order of the Jacobian's columns."""
    count, result = len(fibres), []
    for k, (axis, tangent, anisotropy, dispersion, fraction) in enumerate(fibres):
        new = axis + step[4 * k] * tangent + step[4 * k + 1] * np.cross(axis, tangent)
        new /= np.linalg.norm(new)
        across = tangent - (tangent @ new) * new
        shape = anisotropy + step[4 * k + 2 : 4 * k + 4], dispersion + step[4 * count + k]
        across /= np.linalg.norm(across)
        result.append(Fibre(new, across, *shape, fraction + step[5 * count + k]))
    return result, isotropic + step[6 * count :]


def measure(rng, dictionary, fibres):
    table = dictionary.scheme.bvals, dictionary.scheme.directions
    clean = sum(f.fraction * definition.fibre_signal(f, RESPONSE, *table)[0] for f in fibres)
    return signals.add_rician_noise(clean + 0.15 * np.exp(-0.8e-3 * table[0]), SIGMA, rng)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("grey", [0.05, 0.5], ids=["underfilled", "overfilled"])
def test_the_derivatives_are_those_of_chi_squared(count, grey):
    rng, dictionary = np.random.default_rng(count), dictionary_of(1000, 3000)
    signal = measure(rng, dictionary, draw_fibres(rng, count))
    signal[::7] = np.nan
    voxel = Voxel(dictionary, TISSUE, signal, SIGMA, SIGMA)
    fibres, isotropic = draw_fibres(rng, count), np.array([grey, 0.02, 0.03])
    _, residuals, jacobian = definition.misfit(voxel, fibres, isotropic)
    numerical = approx_fprime(
        np.zeros(jacobian.shape[1]),
        lambda step: definition.misfit(voxel, *moved(fibres, isotropic, step))[0],
        1e-8,
    )
    np.testing.assert_allclose(-2 * residuals @ jacobian, numerical, rtol=1e-4, atol=1e-2)


def stored_fibres(models, voxel, count):
    records = models.fibres[voxel, count == layout.COUNT_OF_SLOT].astype(float)
    starts = (
        layout.TANGENT,
        layout.DISPERSION,
        layout.ANISOTROPY,
        layout.FRACTION,
        layout.PARAMETERS,
    )
    parts = (np.split(record, starts) for record in records)
    return [Fibre(axis, tangent, fan, d.item(), f.item()) for axis, tangent, d, fan, f, _ in parts]


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("case", ["one shell", "two shells", "missing", "spatial prior"])
def test_the_kernels_reach_the_definitions_optimum_and_evidence(count, case):
    rng = np.random.default_rng(10 + count)
    dictionary = dictionary_of(1000, 3000) if case == "two shells" else dictionary_of(2000)
    truths = [draw_fibres(rng, count) for _ in range(24)]
    signal = np.float32([measure(rng, dictionary, fibres) for fibres in truths])
    missing = rng.uniform(size=signal.shape) < 0.2 * (case == "missing")
    prior, fitter = layout.uniform_prior(len(signal)), Fitter(dictionary, TISSUE)
    if case == "spatial prior":
        prior[:, :count] = [[[*f.axis, 100, f.fraction, 50, 10] for f in one] for one in truths]
    objective = make_objective(TISSUE, 2.0, steps=20)
    noise = np.full(len(signal), SIGMA, np.float32)
    spoilt = np.where(missing, np.float32(9), signal)
    models = fitter.fit(objective, spoilt, noise, missing=missing, prior=prior)

    gaps, gains = [], []
    for v, head in enumerate(models.heads[:, count].astype(float)):
        voxel = Voxel(dictionary, TISSUE, np.where(missing[v], np.nan, signal[v]), SIGMA, SIGMA)
        fibres, isotropic = stored_fibres(models, v, count), head[: fitter.design.compartments]
        nearest = [prior[v, np.abs(prior[v, :, :3] @ f.axis).argmax()] for f in fibres]
        components = [Component(c[:3], *c[3:]) if c[3] else None for c in nearest]
        evidence = definition.neg2_log_evidence(voxel, fibres, isotropic, components, 2.0)
        gaps.append(head[layout.NEG2_LOG_EVIDENCE] - evidence)

        def cost(step, voxel=voxel, start=(fibres, isotropic), components=components):
            fibres, isotropic = moved(*start, step)
            priors = map(definition.prior, fibres, [TISSUE] * count, components)
            return definition.misfit(voxel, fibres, isotropic)[0] + sum(p[0] for p in priors)

        steps = 0.004 * np.eye(6 * count + len(isotropic))[: 6 * count]
        gains.append(cost(0 * steps[0]) - min(map(cost, [*steps, *-steps])))
    assert np.abs(gaps).max() < 0.02
    assert np.median(gains) < 0.05 and max(gains) < 0.5


def test_the_manual_lists_every_constant_with_its_value_and_a_reason():
    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \|[^|]*\| (-?[\d.]+) \| .{20,} \|$", page, re.MULTILINE)
    assert {name: float(value) for name, value in rows} == vars(Constants())
    assert len(rows) <= 40


@pytest.mark.parametrize("term", TERMS)
def test_an_ablation_changes_known_constants_and_puts_them_back(term):
    with without(term):
        assert vars(CONSTANTS).keys() == vars(Constants()).keys()
        assert Constants() != CONSTANTS
    assert Constants() == CONSTANTS

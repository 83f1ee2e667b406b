"""A scan's response, with all that the refined method freezes in it."""

from dataclasses import replace

import numpy as np

from pydra_fodl0.findings import INFO, WARNING, Finding
from pydra_fodl0.model.calibration.correlation import Neighbourhoods
from pydra_fodl0.model.calibration.csf import FREE_WATER
from pydra_fodl0.model.calibration.learning import learn_priors
from pydra_fodl0.model.calibration.noise import estimate_noise
from pydra_fodl0.model.calibration.response import check_response, fit_response
from pydra_fodl0.model.calibration.single_fibres import (
    RESPONSE_VOXELS,
    choose_by_fa,
    choose_by_neighbours,
)
from pydra_fodl0.model.signal.dictionary import build_dictionary
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.scheme import banded
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.settings import DEFAULTS

_NO_TISSUE = (
    "The given response does not set the scale of fibre density, so grey matter and dispersion "
    "were learnt from this scan, and a density of one is a voxel full of the response's fibres. "
    "For a study, give every scan one response.json that this release has estimated."
)


def calibrate_response(
    voxels: Voxels,
    method: str = DEFAULTS.method,
    noise_kind: str = DEFAULTS.noise_kind,
    given: Response | None = None,
    threads: int = 1,
) -> tuple[Response, np.ndarray, list[str]]:
    """The response, the indices of the voxels it came from, and any warnings.

    The published methods take the 300 voxels of highest FA, as magnitudes. ``refined`` goes by a
    voxel's neighbours where they are related, fits under the scan's own noise floor, and adds the
    `Tissue`. A ``given`` response is only checked, and given a tissue if it needs one.
    """
    chosen, warnings = np.zeros(0, int), check_response(given, voxels.scheme) if given else []
    if given and (given.tissue or method != "refined"):
        return given, chosen, warnings
    if method != "refined":
        chosen = choose_by_fa(voxels)
        signal, missing = voxels.signal[chosen], voxels.is_missing(chosen)
        response = fit_response(signal, voxels.s0[chosen], voxels.scheme, missing=missing)
        return response, chosen, _too_few(len(chosen))
    sample = Neighbourhoods(voxels, threads)
    if given:
        response, warnings = (
            given,
            [*warnings, Finding("response-without-tissue", INFO, _NO_TISSUE)],
        )
    else:
        ranked = choose_by_neighbours(voxels) if sample.is_coherent else None
        chosen = choose_by_fa(voxels) if ranked is None else ranked
        if ranked is None or len(voxels) < 3 * RESPONSE_VOXELS:
            warnings = _too_few(len(chosen))
        response = _fit_bands(voxels, chosen, 0.0 if noise_kind == "real" else None)
    dictionary = build_dictionary(voxels.scheme, response, FREE_WATER, DEFAULTS.directions)
    noise = estimate_noise(voxels, dictionary, kind=noise_kind, threads=threads, is_rough=True)
    if noise.floor != 1 and not given:
        floor = noise.floor * np.median(noise.sigma[chosen] / voxels.s0[chosen])
        dictionary = replace(dictionary, response=_fit_bands(voxels, chosen, float(floor)))
    priors = learn_priors(voxels, dictionary, noise, sample=sample, sets_unit=not given)
    return replace(dictionary.response, tissue=priors.tissue), chosen, warnings


def _fit_bands(voxels: Voxels, chosen: np.ndarray, floor: float | None) -> Response:
    """`fit_response`, with shells that are too small for it joined into bands of b."""
    scheme, missing = voxels.scheme, voxels.is_missing(chosen)
    fitted = fit_response(voxels.signal[chosen], voxels.s0[chosen], banded(scheme), floor, missing)
    return Response(scheme.shells, *fitted.diffusivities(scheme.shells), fitted.s0)


def _too_few(count: int) -> list[str]:
    message = (
        f"The response rests on {count} of the usual {RESPONSE_VOXELS} voxels, because the mask "
        "is small. A response from a larger scan can be given with --response."
    )
    return [Finding("few-response-voxels", WARNING, message)] if count < RESPONSE_VOXELS else []

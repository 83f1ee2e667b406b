"""Fit a run of voxels by the chosen method, block by block."""

from collections.abc import Callable

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.model.calibration.noise import Noise
from pydra_fodl0.model.calibration.steps import Calibration
from pydra_fodl0.model.coefficients import Coefficients, concatenate
from pydra_fodl0.model.compute.threads import map_blocks
from pydra_fodl0.model.paper.sparse import fit_l2l0, fit_l2l1
from pydra_fodl0.model.refined.method import Progress, Refined
from pydra_fodl0.model.refined.priors import Priors
from pydra_fodl0.model.signal.dictionary import Dictionary
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.settings import Settings

_BLOCK = 2048


def reconstruct(
    voxels: Voxels,
    dictionary: Dictionary,
    settings: Settings,
    *,
    noise: Noise | None = None,
    priors: Priors | None = None,
    start: int = 0,
    stop: int | None = None,
    threads: int = 1,
    progress: Progress | None = None,
) -> Coefficients:
    """Fit the voxels from ``start`` up to ``stop``. Neither they nor ``threads`` alter a result.

    ``refined`` takes the ``noise`` of all the voxels and the ``priors``, and estimates what is
    missing. ``progress`` is called with the number of voxels' worth of work just finished.
    """
    if not dictionary.scheme.matches(voxels.scheme):
        raise InputError("The dictionary was made for another gradient table. Build it again.")
    stop = len(voxels) if stop is None else min(stop, len(voxels))
    span, report = range(start, stop), progress or (lambda count: None)
    if settings.method != "refined":
        method = _paper_method(dictionary, settings)
        return _fit_blocks(lambda rows: method(voxels.signal[rows]), span, threads, report)
    steps = Calibration(
        voxels, settings, threads, dictionary=dictionary, noise=noise, priors=priors
    )
    refined = Refined(voxels, dictionary, steps.noise.sigma, steps.priors, settings.k)
    if settings.spatial and steps.priors.is_coherent:
        return refined.fit_together(span, threads, report)
    return _fit_blocks(refined.fit_alone, span, threads, report)


def _fit_blocks(
    fit: Callable[[slice], Coefficients], span: range, threads: int, report: Progress
) -> Coefficients:
    def fit_block(first: int, last: int) -> Coefficients:
        block = fit(slice(span.start + first, span.start + last))
        report(last - first)
        return block

    return concatenate(map_blocks(fit_block, len(span), _BLOCK, threads))


def _paper_method(
    dictionary: Dictionary, settings: Settings
) -> Callable[[np.ndarray], Coefficients]:
    if settings.method == "l2l0":
        return lambda signal: fit_l2l0(signal, dictionary, settings.k)
    if settings.method == "l2l1":
        return lambda signal: fit_l2l1(signal, dictionary, settings.beta)
    from pydra_fodl0.model.paper.csd import Deconvolution  # DIPY is slow to import

    return Deconvolution(dictionary).fit

"""The whole fit as one function on arrays: no engine and no files."""

from dataclasses import dataclass, field, make_dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import Check, Finding, findings_of
from pydra_fodl0.io.names import IMAGES, Solution
from pydra_fodl0.io.read.arrays import prepare_scan, values_on_grid
from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.compute.threads import available_cores
from pydra_fodl0.model.fit import fit_voxels
from pydra_fodl0.model.harmonics import fod_harmonics
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.voxels import scatter
from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages.judgement import judge_fit
from pydra_fodl0.stages.options import option_warnings, uses, without_ignored

_COMPUTED = {name: image for name, image in IMAGES.items() if image.values}
_Images: Any = make_dataclass(
    "_Images",
    [(name, "np.ndarray | None", field(default=None, repr=False)) for name in _COMPUTED],
    frozen=True,
    eq=False,
    kw_only=True,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult(_Images):
    """The result of `fit`: an (X, Y, Z, ...) array for each image of the command, by its name.

    `mask` is bool, and the others are zero outside it, or None if the method does not give them.
    `peaks` is (X, Y, Z, p, 3): world-frame directions times volume fractions, largest first.
    """

    affine: np.ndarray = field(repr=False)
    coefficients: Coefficients = field(repr=False)
    """The sparse fit of the voxels in `mask`, the first axis running fastest."""
    response: Response
    settings: Settings
    warnings: list[str]
    findings: list[Finding] = field(default_factory=list, repr=False)
    """Each warning, with its ``code``, ``severity`` and ``message``."""
    checks: list[Check] = field(default_factory=list, repr=False)
    """The figure of each check, with its normal range."""

    @cached_property
    def fod(self) -> np.ndarray:
        """(X, Y, Z, c) the FOD in MRtrix's basis. It is large, and so made on first use."""
        fod = fod_harmonics(self.coefficients, self.settings.lmax, self.settings.fod_units)
        return scatter(fod, self.mask)


def fit(
    data: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    *,
    affine: ArrayLike,
    frame: str,
    mask: ArrayLike | None = None,
    csf_mask: ArrayLike | None = None,
    response: Response | None = None,
    sigma: ArrayLike | None = None,
    settings: Settings = DEFAULTS,
    threads: int | None = None,
) -> FitResult:
    """Find the fibres in a diffusion scan.

    Args:
        data: (X, Y, Z, N) raw signal. It is not changed.
        bvals: (N,) in s/mm².
        bvecs: (N, 3) or (3, N).
        affine: (4, 4) from voxel indices to world millimetres.
        frame: The frame of `bvecs`: ``fsl`` for a ``.bvec`` file, ``voxel`` for the array's axes
            (DIPY, QSIPrep), or ``world`` (MRtrix). A wrong one mirrors the fibres, so there is
            no default.
        mask: (X, Y, Z) voxels to fit. By default, the brain.
        csf_mask: (X, Y, Z) voxels of pure CSF. By default they are looked for.
        response: The signal of one fibre. By default it is estimated.
        sigma: The noise level, as a number or an (X, Y, Z) map. By default it is estimated.
        threads: By default, every core this process may use. The result does not depend on it.

    Raises:
        InputError: If the input cannot be used. Lesser doubts are in the result's ``warnings``.
    """
    _check_types(response, settings, threads)
    _check_agreement(settings, frame, has_sigma=sigma is not None)
    threads = threads or available_cores()
    given = {"csf_mask": csf_mask, "sigma": sigma}
    ignored = option_warnings(settings, (name for name in given if given[name] is not None))
    csf_mask, sigma = (given[name] if uses(settings.method, name) else None for name in given)
    settings = without_ignored(settings)
    if sigma is not None and np.ndim(sigma) == 0:
        sigma, settings = None, replace(settings, sigma=np.asarray(sigma).item())
    voxels, notes = prepare_scan(
        data,
        bvals,
        bvecs,
        affine=affine,
        frame=frame,
        mask=mask,
        settings=settings,
        threads=threads,
    )
    region, region_doubts = values_on_grid(csf_mask, voxels, "mask", "csf_mask")
    levels, level_doubts = values_on_grid(sigma, voxels, "map", "sigma")
    found = fit_voxels(
        voxels, settings, response=response, csf_region=region, sigma=levels, threads=threads
    )
    solution = Solution(
        found.coefficients, settings.method, settings.k, found.sigma, voxels, threads
    )
    values = ((name, image.compute(solution)) for name, image in _COMPUTED.items())
    warnings = [*ignored, *findings_of(notes), *region_doubts, *level_doubts, *found.warnings]
    findings, checks = judge_fit(voxels, notes, found.response, found.coefficients.nmse, warnings)
    return FitResult(
        **{name: scatter(rows, voxels.mask) for name, rows in values if rows is not None},
        affine=voxels.affine,
        coefficients=found.coefficients,
        response=found.response,
        settings=settings,
        warnings=[finding.message for finding in findings],
        findings=findings,
        checks=checks,
    )


def _check_types(response: Response | None, settings: Settings, threads: int | None) -> None:
    if not isinstance(settings, Settings):
        raise InputError(f"settings must be a Settings, not {type(settings).__name__}.")
    if response is not None and not isinstance(response, Response):
        raise InputError(
            f"response must be a Response, not {type(response).__name__}. Take it from an earlier "
            "result, or from load_response."
        )
    if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
        raise InputError(f"threads must be a whole number of at least 1, not {threads!r}.")


def _check_agreement(settings: Settings, frame: str, *, has_sigma: bool) -> None:
    """Refuse arguments that contradict the settings."""
    if settings.bvec_frame not in ("auto", frame):
        raise InputError(
            f"settings.bvec_frame is {settings.bvec_frame}, but frame is {frame}. Set only frame."
        )
    if has_sigma and settings.sigma is not None:
        raise InputError("sigma is given both as an argument and in the settings. Leave one out.")

"""The fit as a DIPY model. As in DIPY, directions stay in the frame of the gradient table."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.reconst.odf import OdfFit, OdfModel
from dipy.reconst.shm import convert_sh_descoteaux_tournier, order_from_ncoef
from numpy.typing import ArrayLike

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.read.arrays import prepare_voxels
from pydra_fodl0.io.read.dipy_inputs import (
    read_gradients,
    read_response,
    read_signals,
    read_targets,
)
from pydra_fodl0.model.calibration.csf import FREE_WATER
from pydra_fodl0.model.calibration.grey import default_tissue
from pydra_fodl0.model.calibration.noise import Noise, estimate_noise
from pydra_fodl0.model.calibration.response import check_response
from pydra_fodl0.model.calibration.steps import Calibration
from pydra_fodl0.model.coefficients import Coefficients
from pydra_fodl0.model.compute.threads import available_cores
from pydra_fodl0.model.harmonics import fod_harmonics, sh_basis
from pydra_fodl0.model.peaks import extract_peaks
from pydra_fodl0.model.prediction import predict
from pydra_fodl0.model.reconstruct import reconstruct
from pydra_fodl0.model.refined.priors import Priors
from pydra_fodl0.model.signal.dictionary import Dictionary, build_dictionary
from pydra_fodl0.model.signal.response import Response, Tissue
from pydra_fodl0.model.signal.rician import rician_mean
from pydra_fodl0.model.signal.voxels import Voxels, scatter
from pydra_fodl0.settings import DEFAULTS, Settings
from pydra_fodl0.stages.options import option_warnings, without_ignored

_OWN_NOISE = (
    "The noise level is estimated from the residual of the voxels in each call, which is rough "
    "for one voxel. model.calibrate(scan) or Settings(sigma=...) is more accurate, and faster."
)


@dataclass(frozen=True, eq=False)
class _Learnt:
    """What a voxel cannot tell about itself."""

    dictionary: Dictionary
    sigma: float | None
    """If None, ``refined`` estimates it from the voxels that it is given."""
    priors: Priors


@dataclass(frozen=True, eq=False)
class _Predictor:
    """What predictions need of the n voxels that one call fitted."""

    coefficients: Coefficients
    dictionary: Dictionary
    tissue: Tissue
    s0: np.ndarray
    floor: np.ndarray
    """(n,) the sigma of the noise floor, over S0."""

    def signal(self, bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """(n, m) S/S0 as a scanner would measure it, floor included."""
        clean = predict(self.coefficients, self.dictionary, self.tissue, bvals, directions)
        floored = rician_mean(clean, np.maximum(self.floor, 1e-9)[:, None])
        return np.where(bvals > 0, np.where(self.floor[:, None] > 0, floored, clean), 1)


@dataclass(eq=False, repr=False)
class Fodl0Fit(OdfFit):
    """Arrays over the data's spatial axes, zero outside `mask`. Indexing selects voxels."""

    model: "Fodl0Model"
    mask: np.ndarray
    """(...) bool: the voxels that were fitted."""
    peak_dirs: np.ndarray
    """(..., p, 3) unit vectors, largest fibre first, on no sphere's grid."""
    peak_values: np.ndarray
    """(..., p) volume fractions."""
    shm_coeff: np.ndarray
    """(..., c) the FOD in DIPY's default basis, legacy ``descoteaux07``."""
    _predictor: _Predictor | None = None
    _rows: np.ndarray | None = None
    """(...) each voxel's row in the predictor, or -1."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the data's spatial axes."""
        return self.mask.shape

    @property
    def gfa(self) -> np.ndarray:
        """(...) the FOD's generalised fractional anisotropy; zero where it is empty."""
        power = np.sum(self.shm_coeff**2, axis=-1)
        return np.sqrt((power - self.shm_coeff[..., 0] ** 2) / np.where(power > 0, power, 1))

    def predict(
        self, gtab: GradientTable | None = None, *, S0: ArrayLike | None = None
    ) -> np.ndarray:
        """(..., volumes) the signal to expect for a table, by default the model's own.

        It lies on the scan's own noise floor, so that it compares with measured volumes. `S0` is a
        number or one for each voxel, and by default what the voxel had.
        """
        bvals, directions = read_targets(self.model.gtab if gtab is None else gtab)
        signal = np.zeros((*self.shape, len(bvals)))
        if self._predictor is None or self._rows is None:
            if np.any(self.mask):
                raise InputError(
                    "This Fodl0Fit was not made by Fodl0Model.fit, so it cannot predict."
                )
            return signal
        rows = self._rows[self.mask]
        try:
            s0 = (
                self._predictor.s0[rows]
                if S0 is None
                else np.broadcast_to(S0, self.shape)[self.mask]
            )
        except ValueError:
            raise InputError(
                f"S0 has the shape {np.asarray(S0).shape}, but the fit has {self.shape}."
            ) from None
        signal[self.mask] = s0[:, None] * self._predictor.signal(bvals, directions)[rows]
        return signal

    def odf(self, sphere: Sphere) -> np.ndarray:
        """(..., vertices) the FOD on a sphere."""
        basis = sh_basis(sphere.vertices, order_from_ncoef(self.shm_coeff.shape[-1]))
        return self.shm_coeff @ convert_sh_descoteaux_tournier(basis).T

    def __getitem__(self, index: Any) -> "Fodl0Fit":
        numbers = np.arange(self.mask.size).reshape(self.mask.shape)[index]
        arrays = self.mask, self.peak_dirs, self.peak_values, self.shm_coeff
        flat = (array.reshape(-1, *array.shape[self.mask.ndim :]) for array in arrays)
        mask, axes, values, harmonics = (np.asarray(array[numbers]) for array in flat)
        rows = None if self._rows is None else np.asarray(self._rows.ravel()[numbers])
        return Fodl0Fit(self.model, mask, axes, values, harmonics, self._predictor, rows)


class Fodl0Model(OdfModel):
    """Sparse spherical deconvolution.

    Args:
        gtab: With vectors along the data's axes, as DIPY's trackers assume.
        response: DIPY's ``(eigenvalues, S0)``, or a `Response`. By default it is estimated.
        voxel_size: In millimetres. It weighs the neighbours of a voxel.
        settings: The table's own ``b0_threshold`` is used unless these change it.
        threads: By default, every core this process may use.
    """

    def __init__(
        self,
        gtab: GradientTable,
        response: Response | tuple[ArrayLike, float] | None = None,
        *,
        voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
        settings: Settings = DEFAULTS,
        threads: int | None = None,
    ) -> None:
        super().__init__(gtab)
        _warn(option_warnings(settings))
        if np.shape(voxel_size) != (3,) or not np.all(np.greater(voxel_size, 0)):
            raise InputError(f"voxel_size must be three lengths in mm, not {voxel_size!r}.")
        self.settings, self._volumes = read_gradients(gtab, without_ignored(settings))
        self.response = read_response(response, self._volumes.scheme)
        self._affine = np.diag([*voxel_size, 1.0])
        self._threads = threads or available_cores()
        self._has_warned = False
        self._learnt: _Learnt | None = None
        self._given = self._calibration_given()

    def calibrate(self, data: ArrayLike, *, mask: ArrayLike | None = None) -> Self:
        """Learn the response, the noise and the priors from a 4D scan, for every later fit.

        ``peaks_from_model`` fits one voxel at a time, so it needs this or a given response.
        """
        steps = self._calibrate_scan(data, mask)
        noise, priors = self._noise_and_priors(steps)
        sigma = float(np.median(noise.sigma)) if noise else None
        dictionary = replace(steps.dictionary, scheme=self._volumes.scheme)  # with any bad volume
        self._learnt = _Learnt(dictionary, sigma, replace(priors, gain=None))
        return self

    def fit(self, data: ArrayLike, *, mask: ArrayLike | None = None) -> Fodl0Fit:
        """Fit (..., volumes) raw signal. Only 4D data have neighbours to draw on.

        Without a mask, a calibrated model fits every voxel, and any other finds the brain.
        """
        data = np.asarray(data)
        if data.ndim == 4 and self._learnt is None:
            steps = self._calibrate_scan(data, mask)
            return self._fit(
                steps.voxels, data.shape[:-1], steps.dictionary, *self._noise_and_priors(steps)
            )
        calibration = self._learnt or self._given
        if calibration is None:
            raise InputError(
                f"data of shape {data.shape} is not a whole 4D scan, so the response cannot be "
                "estimated from it. Give one, or first call model.calibrate(scan, mask=mask)."
            )
        voxels = read_signals(data, mask, self._volumes, self._affine)
        dictionary, priors, noise = calibration.dictionary, calibration.priors, None
        if len(voxels) and self.settings.method == "refined":
            noise = self._noise_of(voxels, calibration)
            priors = replace(
                priors, floor=noise.floor, is_coherent=priors.is_coherent and data.ndim == 4
            )
            if data.ndim == 4:  # it may be a crop or another scan, so its bias field is its own
                steps = Calibration(
                    voxels, self.settings, self._threads, dictionary=dictionary, noise=noise
                )
                priors = replace(priors, gain=steps.priors.gain)
        return self._fit(voxels, data.shape[:-1], dictionary, noise, priors)

    def _noise_of(self, voxels: Voxels, calibration: _Learnt) -> Noise:
        if calibration.sigma is not None:
            sigma = np.full(len(voxels), calibration.sigma, np.float32)
            return Noise(sigma, calibration.priors.floor)
        if not self._has_warned:
            self._has_warned = True
            _warn([_OWN_NOISE])
        kind = "real" if self.settings.noise_kind == "real" else "magnitude"
        return estimate_noise(voxels, calibration.dictionary, kind=kind, threads=self._threads)

    def _calibration_given(self) -> _Learnt | None:
        """The user's response, which is enough to fit a lone voxel, and any noise level."""
        settings, scheme = self.settings, self._volumes.scheme
        if self.response is None:
            return None
        _warn(self._volumes.warnings + check_response(self.response, scheme))
        dictionary = build_dictionary(scheme, self.response, FREE_WATER, settings.directions)
        tissue = self.response.tissue or default_tissue(dictionary)
        priors = Priors(tissue, floor=float(settings.noise_kind != "real"))
        return _Learnt(dictionary, settings.sigma, priors)

    def _calibrate_scan(self, data: ArrayLike, mask: ArrayLike | None) -> Calibration:
        voxels, doubts = prepare_voxels(
            data,
            self.gtab.bvals,
            self.gtab.bvecs,
            affine=self._affine,
            frame="voxel",
            mask=mask,
            settings=self.settings,
            threads=self._threads,
        )
        steps = Calibration(voxels, self.settings, self._threads, response=self.response)
        _warn(doubts + steps.fibre[2] + steps.csf[2])
        return steps

    def _noise_and_priors(self, steps: Calibration) -> tuple[Noise | None, Priors]:
        if self.settings.method == "refined":
            return steps.noise, steps.priors
        return None, Priors(default_tissue(steps.dictionary))  # the published methods learn none

    def _fit(
        self,
        voxels: Voxels,
        shape: tuple[int, ...],
        dictionary: Dictionary,
        noise: Noise | None,
        priors: Priors,
    ) -> Fodl0Fit:
        """Fit the voxels, and spread them over the shape that the user's data have."""
        settings, mask, coefficients = self.settings, voxels.mask, _no_coefficients()
        if len(voxels):
            coefficients = reconstruct(
                voxels, dictionary, settings, noise=noise, priors=priors, threads=self._threads
            )
        peaks = extract_peaks(coefficients, settings.method, k=settings.k)
        fod = fod_harmonics(coefficients, settings.lmax, settings.fod_units, self._threads)
        axes, values, harmonics = (
            scatter(rows, mask).reshape(shape + rows.shape[1:]).astype(float, order="C")
            for rows in (peaks.directions, peaks.fractions, convert_sh_descoteaux_tournier(fod))
        )
        floor = noise.floor * noise.sigma / voxels.s0 if noise else np.zeros(len(voxels))
        predictor = _Predictor(coefficients, dictionary, priors.tissue, voxels.s0, floor)
        rows = scatter(np.arange(1, len(voxels) + 1), mask).reshape(shape) - 1
        return Fodl0Fit(
            self, mask.reshape(shape), axes, values, harmonics, predictor, np.asarray(rows)
        )


def _no_coefficients() -> Coefficients:
    """The result for no voxel at all."""
    whole, real, vectors = np.zeros(0, np.int32), np.zeros(0, np.float32), np.zeros((0, 3), "f4")
    return Coefficients(whole, vectors, real, whole, real, real, real, real, real, vectors[:, :0])


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=4)

"""Fit the signal of a single fibre: an axially symmetric tensor for each shell."""

import numpy as np

from pydra_fodl0.findings import WARNING, Finding
from pydra_fodl0.model.signal.response import Response
from pydra_fodl0.model.signal.rician import rician_mean, variance_share
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.tensor import decompose, fit_tensors

_ROUNDS = 8
_NO_FLOOR = 1e-6


def check_response(response: Response, scheme: Scheme) -> list[str]:
    """Warn if the scan has shells that a given response does not cover."""
    low, high = 0.85 * response.bvals[0], 1.15 * response.bvals[-1]
    outside = [f"{b:.0f}" for b in scheme.shells if not low <= b <= high]
    if not outside:
        return []
    message = (
        f"The response was made at b = {', '.join(f'{b:.0f}' for b in response.bvals)} and is "
        f"extrapolated to b = {', '.join(outside)}, where a poor fit gives false fibres. Give "
        "a response for every shell, fit only its shells with --shells, or leave it out."
    )
    return [Finding("response-extrapolated", WARNING, message)]


def fit_response(
    signal: np.ndarray,
    s0: np.ndarray,
    scheme: Scheme,
    floor: float | None = None,
    missing: np.ndarray | None = None,
) -> Response:
    """Fit one response to (n, m) S/S0 of single-fibre voxels, under a Rician noise floor.

    A floor flattens the signal along the fibre, which a log-linear fit would take for a low axial
    diffusivity. Its sigma over S0 is ``floor``, or by default that of the residuals. Values
    that are (n, m) ``missing`` only serve for the start.
    """
    is_measured = np.ones(signal.shape, bool) if missing is None else ~missing
    floor = None if floor is None else max(floor, _NO_FLOOR)
    values, axes = decompose(fit_tensors(signal, scheme))
    shells = len(scheme.shells)
    radial = np.full(shells, max(np.median(values[:, 1:]), 1e-6))
    excess = np.full(shells, max(np.median(values[:, 0]) - radial[0], 1e-6))
    sigma = 1e-3
    for _ in range(_ROUNDS):
        cosines = axes @ scheme.directions.T
        sharpness = scheme.bvals * excess[scheme.shell_of]
        amplitude = np.exp(-scheme.bvals * radial[scheme.shell_of] - sharpness * cosines**2)
        expected = rician_mean(amplitude, floor or sigma)
        residual = signal - expected
        slope = is_measured * -(amplitude**2) / expected  # per unit b D
        share = variance_share(amplitude, floor or sigma)
        sigma = _noise_level(signal, expected, share, is_measured)
        axes = _turn_axes(axes, scheme.directions, 2 * slope * sharpness * cosines, residual)
        for shell in range(shells):
            volumes = scheme.shell_of == shell
            by_radial = (slope * scheme.bvals)[:, volumes]
            jacobian = np.stack([by_radial, by_radial * cosines[:, volumes] ** 2]).reshape(2, -1)
            change = _damped_solve(jacobian @ jacobian.T, jacobian @ residual[:, volumes].ravel())
            radial[shell] = np.clip(radial[shell] + change[0], radial[shell] / 4, 1e-2)
            excess[shell] = np.clip(excess[shell] + change[1], excess[shell] / 2, 2 * excess[shell])
    axial = radial + np.clip(excess, 1e-7, 1e-2)
    return Response(scheme.shells, axial, radial, np.median(s0).item())


def _noise_level(
    signal: np.ndarray, expected: np.ndarray, share: np.ndarray, is_measured: np.ndarray
) -> float:
    """Sigma over S0, with each voxel free in scale and direction."""
    signal, expected = is_measured * signal, is_measured * expected
    scale = np.sum(signal * expected, axis=1) / np.sum(expected**2, axis=1)
    squares = np.sum((signal - scale[:, None] * expected) ** 2 / share, axis=1)
    freedom = np.maximum(is_measured.sum(axis=1) - 3.7, 1)
    return max(float(np.sqrt(np.median(squares / freedom))), 1e-4)


def _turn_axes(
    axes: np.ndarray, directions: np.ndarray, by_cosine: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """One Gauss-Newton step on each voxel's fibre direction."""
    across = directions - (axes @ directions.T)[:, :, None] * axes[:, None, :]
    jacobian = by_cosine[:, :, None] * across
    normal = jacobian.swapaxes(1, 2) @ jacobian
    turned = axes + _damped_solve(normal, (residual[:, None, :] @ jacobian)[:, 0])
    return turned / np.linalg.norm(turned, axis=1, keepdims=True)


def _damped_solve(normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    ridge = 1e-4 * np.trace(normal, axis1=-2, axis2=-1)[..., None, None] + 1e-30
    return np.linalg.solve(normal + ridge * np.eye(normal.shape[-1]), gradient[..., None])[..., 0]

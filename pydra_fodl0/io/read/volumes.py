"""Sorting a scan's volumes into weighted, unweighted and left out, once, for every stage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import WARNING, Finding, name_volumes
from pydra_fodl0.io.read.gradients import GradientTable, frame_axes
from pydra_fodl0.io.read.limits import describe_shape
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.quality.table.coverage import judge_directions

_ZERO_LENGTH = 0.01
_UNIT = 0.005  # vectors this close to unit length leave their b-values alone, as in MRtrix
_LARGEST_B = (50.0, 100_000.0)  # s/mm²: outside this range, the table is in other units
_SHELL_TOLERANCE = 100.0  # s/mm²


@dataclass(frozen=True, eq=False)
class Volumes:
    """What each volume of a scan is used for."""

    scheme: Scheme
    weighted: np.ndarray
    """(N,) bool: the volumes of `scheme`."""
    unweighted: np.ndarray
    """(N,) bool: the volumes averaged into S0."""
    warnings: list[str]


def classify_volumes(
    table: GradientTable,
    shape: tuple[int, ...],
    affine: np.ndarray,
    name: str,
    *,
    b0_threshold: float,
    shells: Sequence[float] | None,
    bvalue_scaling: str = "auto",
) -> Volumes:
    """Check a table against the scan called `name`, and bring it to the world frame."""
    _check_counts(table, shape, name)
    _check_values(table, b0_threshold)
    has_weight = table.bvals > b0_threshold
    with np.errstate(over="ignore"):
        lengths = np.where(has_weight, np.linalg.norm(table.vectors, axis=1), 1)
    aimless = lengths < _ZERO_LENGTH
    bvals, warnings = _scale_bvals(table, lengths, has_weight & ~aimless, bvalue_scaling)
    if aimless.any():
        warnings.append(
            Finding(
                "zero-vector",
                WARNING,
                f"{table.bvec_name} has a zero vector at a high b-value for "
                f"{name_volumes(aimless)}. That marks a trace image on some scanners and an "
                "unweighted one on others, so it was left out. If it is unweighted, set"
                " its b-value to 0.",
            )
        )
    unweighted = bvals <= b0_threshold
    weighted = ~unweighted & ~aimless
    _check_split(table, bvals, aimless, b0_threshold)
    directions = table.vectors[weighted] / lengths[weighted, None]
    scheme = Scheme(bvals[weighted], directions @ frame_axes(affine, table.frame).T)
    chosen = _choose_shells(scheme, shells, b0_threshold, table.bval_name)
    weighted[weighted] = chosen
    scheme = Scheme(scheme.bvals[chosen], scheme.directions[chosen], int(unweighted.sum()))
    warnings += judge_directions(scheme.directions, table.bvec_name)
    return Volumes(scheme, weighted, unweighted, warnings)


def check_series(shape: tuple[int, ...], name: str) -> None:
    """Refuse an image that is not a series of 3D volumes."""
    if len(shape) != 4:
        raise InputError(
            f"{name} is a {len(shape)}D image ({describe_shape(shape)}), but a diffusion scan is "
            "4D: one volume for each gradient. Pass the whole series."
        )


def _check_counts(table: GradientTable, shape: tuple[int, ...], name: str) -> None:
    check_series(shape, name)
    for part, count, what in (
        (table.bval_name, len(table.bvals), "b-values"),
        (table.bvec_name, len(table.vectors), "vectors"),
    ):
        if count != shape[3]:
            raise InputError(
                f"{part} lists {count} {what}, but {name} has {shape[3]} volumes. Was a volume "
                "removed from only one of them? Pass the table that belongs to this scan."
            )


def _check_values(table: GradientTable, b0_threshold: float) -> None:
    wrong = ~np.isfinite(table.bvals) | (table.bvals < 0)
    if wrong.any():
        raise InputError(
            f"{table.bval_name} has a b-value of {table.bvals[wrong][0]:g} for "
            f"{name_volumes(wrong)}. A b-value must be a number of at least 0: correct the table."
        )
    _check_units(table.bvals.max(), table.bval_name)
    wrong = ~np.isfinite(table.vectors).all(axis=1) & (table.bvals > b0_threshold)
    if wrong.any():
        raise InputError(
            f"{table.bvec_name} has a NaN or infinite vector for weighted {name_volumes(wrong)}. "
            "Correct it, or set it to 0 0 0 to leave the volume out."
        )


def _check_units(largest: float, source: str) -> None:
    if largest == 0:
        raise InputError(f"Every b-value in {source} is 0. Is this a diffusion-weighted scan?")
    if not _LARGEST_B[0] < largest < _LARGEST_B[1]:
        mend = "ms/µm² by 1000" if largest <= _LARGEST_B[0] else "s/m² by 1e-6"
        raise InputError(
            f"The largest b-value in {source} is {largest:g}, which suggests other units than "
            f"s/mm². Convert them: multiply values in {mend}."
        )


def _scale_bvals(
    table: GradientTable, lengths: np.ndarray, aimed: np.ndarray, scaling: str
) -> tuple[np.ndarray, list[str]]:
    """Some scanners give one b-value, and encode the shells in the vectors' lengths."""
    off = aimed & (np.abs(lengths - 1) > max(_UNIT, _rounding(table.vectors[aimed])))
    if scaling == "no" or (scaling == "auto" and not off.any()):
        return table.bvals, []
    with np.errstate(over="ignore"):
        squares = np.where(aimed, lengths**2, 1)
        bvals = table.bvals * squares
    finding = f"{table.bvec_name} has vectors far from unit length for {name_volumes(off)}"
    if scaling == "auto" and _repeat_bvals(squares[aimed], table.bvals[aimed]):
        return table.bvals, [
            Finding(
                "b-values-not-scaled",
                WARNING,
                f"{finding}, but their lengths only repeat the shells of {table.bval_name}. The "
                "b-values were used as they are; --bvalue-scaling yes would scale them.",
            )
        ]
    if not _LARGEST_B[0] < bvals.max() < _LARGEST_B[1]:
        raise InputError(
            f"{table.bvec_name} has vectors of length {lengths[aimed].max():.3g}, which scale "
            f"the largest b-value to {bvals.max():.3g} s/mm². Give unit vectors, or pass "
            "--bvalue-scaling no."
        )
    warning = Finding(
        "b-values-scaled",
        WARNING,
        f"{finding}. Each b-value was multiplied by its vector's squared length, as MRtrix does. "
        "If the b-values are already the true ones, pass --bvalue-scaling no.",
    )
    return bvals, [warning] if scaling == "auto" else []


def _rounding(vectors: np.ndarray) -> float:
    """How far from unit length rounding alone may have put vectors of one or two decimals."""
    for decimals in (1, 2):
        if np.allclose(vectors, vectors.round(decimals), rtol=0, atol=1e-6):
            return 10.0**-decimals
    return 0.0


def _repeat_bvals(squares: np.ndarray, bvals: np.ndarray) -> bool:
    """Whether there are several shells, and squared lengths are each b over the largest."""
    shares = bvals / bvals.max()
    return shares.min() < 0.9 and np.allclose(squares, shares, rtol=0.05, atol=0.01)


def _check_split(
    table: GradientTable, bvals: np.ndarray, aimless: np.ndarray, b0_threshold: float
) -> None:
    if bvals.min() > b0_threshold:
        mend = (
            f"If {name_volumes(aimless)}, with a zero vector, is unweighted, set its b-value to 0."
            if aimless.any()
            else "If that volume is meant as unweighted, raise --b0-threshold."
        )
        raise InputError(
            f"{table.bval_name} has no unweighted volume: its smallest b-value is "
            f"{bvals.min():g}, above the threshold of {b0_threshold:g} s/mm². {mend}"
        )
    if bvals.max() <= b0_threshold:
        raise InputError(
            f"{table.bval_name} has no weighted volume: its largest b-value is {bvals.max():g}, "
            f"within the threshold of {b0_threshold:g} s/mm². Lower --b0-threshold."
        )


def _choose_shells(
    scheme: Scheme, shells: Sequence[float] | None, b0_threshold: float, name: str
) -> np.ndarray:
    """(m,) bool: the volumes on the wanted shells. Unweighted volumes are always used."""
    if shells is None or not len(scheme):
        return np.ones(len(scheme), dtype=bool)
    present = ", ".join(f"{b:.0f}" for b in scheme.shells)
    chosen = np.zeros(len(scheme), dtype=bool)
    for wanted in (b for b in shells if b > b0_threshold):
        nearest = np.argmin(np.abs(scheme.bvals - wanted))
        if abs(scheme.bvals[nearest] - wanted) > _SHELL_TOLERANCE:
            raise InputError(
                f"{name} has no shell at b={wanted:g}. Give --shells some of: {present}."
            )
        chosen |= scheme.shell_of == scheme.shell_of[nearest]
    if not chosen.any():
        raise InputError(f"--shells names no weighted shell of {name}. Give some of: {present}.")
    return chosen

"""The volumes that the findings name: as they were measured, and as they should be."""

from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from pydra_fodl0.io.read.series import Scan, Stack
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.tensor import fit_tensors
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.report.colours import GREYS, Scale, upper_level
from pydra_fodl0.report.maps import Map

_MOST_VALUES = 5_000_000  # voxels times volumes: they add about a byte each to the page
_LEAST_VOLUMES = 4
_LEAST_FOR_TENSOR = 9  # volumes
_BLOCK = 16_384


@dataclass(frozen=True, eq=False)
class Volume:
    """One volume of the scan's file, over the fitted voxels."""

    before: Map
    after: Map
    """As repaired, or else as the other volumes' tensor predicts it."""


def places_of(residuals: dict[str, Any] | None) -> dict[str, list[tuple[int, int | None]]]:
    """By a finding's code, worst first: each volume that it names, and any slice of it."""
    places = (residuals or {}).get("places", {})
    return {code: [(v, s) for v, s in named] for code, named in places.items() if named}


def named_volumes(
    scan: Scan, stack: Stack, voxels: Voxels, residuals: dict[str, Any]
) -> dict[int, Volume]:
    """By number, as many as the page has room for. The worst of each finding come first."""
    counts = scan.notes["volumes"]
    gains = residuals.get("gains") or [1] * counts["total"]
    used = np.setdiff1d(np.arange(counts["total"]), counts["left_out"]).tolist()
    named = filter(None, chain(*zip_longest(*places_of(residuals).values())))
    numbers = [number for number in dict.fromkeys(v for v, _ in named) if number in used]
    numbers = sorted(numbers[: max(_MOST_VALUES // len(voxels), _LEAST_VOLUMES)])
    fitted = [number for number in numbers if number in residuals["columns"]]
    signals, is_repaired, tensors = _read(voxels, [residuals["columns"].index(n) for n in fitted])
    inside, volumes = np.flatnonzero(voxels.mask.T), {}
    for number in numbers:
        row, is_evened = used.index(number), gains[number] != 1
        if number in fitted and (is_evened or is_repaired[fitted.index(number)]):
            after, state = voxels.s0 * signals[:, fitted.index(number)], "as repaired"
        elif scan.weighted[row]:
            after = voxels.s0 * _predict(tensors, scan.scheme, sum(scan.weighted[:row]))
            state = "as expected" if number in fitted else "as expected (it was left out)"
        else:
            after, state = voxels.s0, "as the b = 0 image that was used"
        scale = Scale(GREYS, 0, 1.3 * upper_level(after))
        measured = np.nan_to_num(stack.row(row)[inside])
        volumes[number] = Volume(
            Map(f"before-{number}", f"Volume {number}, as measured", "", measured, scale),
            Map(f"after-{number}", f"Volume {number}, {state}", "", after, scale),
        )
    return volumes


def _read(voxels: Voxels, columns: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n, k) of the signal; whether any of each column was left out; and the others' tensors."""
    signals, is_missing = np.empty((len(voxels), len(columns)), "f4"), np.zeros(len(columns), bool)
    tensors, others = voxels.tensors.copy(), np.setdiff1d(range(len(voxels.scheme)), columns)
    for start in range(0, len(voxels) if columns else 0, _BLOCK):
        block = voxels.signal[rows := slice(start, min(start + _BLOCK, len(voxels)))]
        signals[rows] = block[:, columns]
        is_missing |= voxels.is_missing(rows)[:, columns].any(axis=0)
        if len(others) >= _LEAST_FOR_TENSOR:
            scheme = Scheme(voxels.scheme.bvals[others], voxels.scheme.directions[others])
            tensors[rows] = fit_tensors(block[:, others], scheme)
    return signals, is_missing, tensors


def _predict(tensors: np.ndarray, scheme: Scheme, row: int) -> np.ndarray:
    """(n,) S/S0 of each tensor, for one row of a scheme."""
    x, y, z = scheme.directions[row]
    diffusivity = tensors @ [x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z]
    return np.exp(-scheme.bvals[row] * np.maximum(diffusivity, 0))

"""The volumes that the findings name: as they were measured, and as they should be."""

from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from pydra_fodl0.io.read.series import Scan, Stack
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.report.colours import GREYS, Scale, upper_level
from pydra_fodl0.report.maps import Map

_MOST_VALUES = 5_000_000  # voxels times volumes: they add about a byte each to the page
_LEAST_VOLUMES = 4
_BLOCK = 16_384


@dataclass(frozen=True, eq=False)
class Volume:
    """One volume of the scan's file, over the fitted voxels."""

    before: Map
    after: Map
    """As repaired, or else as the tensor predicts it."""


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
    signals, is_repaired = _columns(voxels, [residuals["columns"].index(n) for n in fitted])
    inside, volumes = np.flatnonzero(voxels.mask.T), {}
    for number in numbers:
        row, is_evened = used.index(number), gains[number] != 1
        if number in fitted and (is_evened or is_repaired[fitted.index(number)]):
            after, state = voxels.s0 * signals[:, fitted.index(number)], "as repaired"
        elif scan.weighted[row]:
            after = voxels.s0 * _predict(voxels, scan, sum(scan.weighted[:row]))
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


def _columns(voxels: Voxels, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """(n, k) of the signal, and for each column whether any of it was left out."""
    signals, is_missing = np.empty((len(voxels), len(columns)), "f4"), np.zeros(len(columns), bool)
    for start in range(0, len(voxels) if columns else 0, _BLOCK):
        rows = slice(start, min(start + _BLOCK, len(voxels)))
        signals[rows] = voxels.signal[rows][:, columns]
        is_missing |= voxels.is_missing(rows)[:, columns].any(axis=0)
    return signals, is_missing


def _predict(voxels: Voxels, scan: Scan, index: int) -> np.ndarray:
    """(n,) S/S0 of each voxel's tensor, for a row of the scan's whole scheme."""
    x, y, z = scan.scheme.directions[index]
    diffusivity = voxels.tensors @ [x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z]
    return np.exp(-scan.scheme.bvals[index] * np.maximum(diffusivity, 0))

"""Density, FA and MD along a bundle that lies in the scan's space."""

from dataclasses import dataclass

import numpy as np

from pydra_fodl0.tracts.bundles import NODES, Bundle
from pydra_fodl0.tracts.fibres import Fibres
from pydra_fodl0.tracts.grid import corner_weights, unit

MEASURES = ("density", "fa", "md", "fraction")
AGREEING = 25  # degrees: a fibre this close to the tract counts whole
CROSSING = 35  # degrees: one this far from it does not count
LEAST_COVERAGE = 0.2  # of a tract that is measured
_LEAST_ALIGNED = 0.02  # share of the points that must meet a fibre, for an alignment
_LEAST_OF_NODE = 0.5  # coverage of a node of a profile that is measured


@dataclass(frozen=True, eq=False)
class Tract:
    """What was measured along a bundle. NaN is a value that could not be."""

    bundle: Bundle
    values: dict[str, float]
    """The `MEASURES`, ``coverage``, ``agreement`` and ``length``."""
    profiles: dict[str, np.ndarray]
    """(`NODES`,) for each of the `MEASURES`."""


def agrees(fibres: Fibres, rows: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """(n,) whether a fibre of each row lies within `AGREEING` degrees of its unit tangent."""
    cosines = np.einsum("npi,ni->pn", fibres.directions.take(rows, axis=0), tangents)
    return np.abs(cosines).max(0) >= np.cos(np.radians(AGREEING))


def alignment(fibres: Fibres, points: np.ndarray, tangents: np.ndarray) -> float:
    """Agreement at (n, 3) points, from 0 for that of random tangents to 1: Cohen's kappa.

    Only voxels that have a fibre count, so that a lesion is not taken for a bad registration.
    NaN if hardly any point lies in one.
    """
    rows = fibres.rows_at(points)
    some = fibres.sizes.max(1)[rows] > 0
    if np.count_nonzero(some) <= _LEAST_ALIGNED * len(points):
        return np.nan
    found = agrees(fibres, rows[some], unit(tangents[some])).mean()
    cap = 1 - np.cos(np.radians(AGREEING))  # the share of all axes that agree with one fibre
    chance = cap * np.count_nonzero(fibres.sizes[rows[some]], axis=1).mean()
    return float((found - chance) / (1 - chance))


def measure(fibres: Fibres, bundle: Bundle) -> Tract:
    """Average over the length of the streamlines that lies in fitted voxels."""
    values = dict.fromkeys((*MEASURES, "coverage", "agreement", "length"), np.nan)
    profiles = {name: np.full(NODES, np.nan) for name in MEASURES}
    if not len(bundle.points):
        return Tract(bundle, values, profiles)
    steps, rows = bundle.steps(), fibres.rows_at(bundle.points)
    lengths, seen = np.linalg.norm(steps, axis=-1), rows >= 0
    nodes, weights, tangents = np.nonzero(seen)[1], lengths[seen].astype(float), unit(steps[seen])
    values["length"] = float(lengths.mean() * (NODES - 1))
    values["coverage"] = float(weights.sum() / lengths.sum(dtype=float))
    if values["coverage"] < LEAST_COVERAGE:
        return Tract(bundle, values, profiles)
    values["agreement"] = float(np.average(agrees(fibres, rows[seen], tangents), weights=weights))
    in_view = np.bincount(nodes, weights, NODES)
    enough = in_view > _LEAST_OF_NODE * lengths.sum(0)
    for name, samples in _sample(fibres, bundle.points[seen], tangents).items():
        values[name] = float(np.average(samples, weights=weights))
        profiles[name][enough] = (
            np.bincount(nodes, weights * samples, NODES)[enough] / in_view[enough]
        )
    return Tract(bundle, values, profiles)


def _sample(fibres: Fibres, points: np.ndarray, tangents: np.ndarray) -> dict[str, np.ndarray]:
    """Each measure at (n, 3) points, interpolated between the fitted voxels around them.

    A fibre's weight falls from one at `AGREEING` degrees to zero at `CROSSING`, so that noise in
    its direction cannot switch it on and off. A voxel with no such fibre gives zero.
    """
    voxels, sides = fibres.grid.corners(points)
    rows = fibres.rows.take(voxels)
    weights = corner_weights(sides) * (rows >= 0)
    weights /= weights.sum(0)
    whole, none = np.cos(np.radians([AGREEING, CROSSING], dtype=np.float32))
    found = {name: (weights * values.take(rows)).sum(0) for name, values in fibres.maps.items()}
    found |= {name: np.zeros(len(points)) for name in fibres.amounts}
    for corner, weight in zip(rows, weights, strict=True):
        cosines = np.abs(np.einsum("npi,ni->np", fibres.directions.take(corner, axis=0), tangents))
        along = np.clip((cosines - none) / (whole - none), 0, 1)
        for name, amounts in fibres.amounts.items():
            found[name] += weight * np.einsum("np,np->n", along, amounts.take(corner, axis=0))
    return found

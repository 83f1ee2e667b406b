"""The connected parts of a mask, found from its runs of set voxels.

Importing ``scipy.ndimage`` for this alone would take longer than the whole automatic mask.
"""

import numpy as np


def connected_parts(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's part, from 1, and the size for each label. Voxels join at their faces."""
    padded = np.pad(mask, [(0, 0), (0, 1), (1, 1)])  # so that no run wraps around
    flat = padded.ravel()
    edges = np.flatnonzero(flat[1:] != flat[:-1]) + 1
    starts, stops = edges[::2], edges[1::2]
    pairs = [_touching(starts, stops, step) for step in (padded.shape[2], padded[0].size)]
    roots = _roots(len(starts), *np.concatenate(pairs, axis=1))
    of_run = np.cumsum(roots == np.arange(len(roots)), dtype=np.int32)[roots]
    values = np.zeros(len(edges) + 1, np.int32)
    values[1::2] = of_run
    labels = np.repeat(values, np.diff(edges, prepend=0, append=len(flat))).reshape(padded.shape)
    return labels[:, :-1, 1:-1], np.bincount(of_run, stops - starts, minlength=1).astype(int)


def _touching(starts: np.ndarray, stops: np.ndarray, step: int) -> np.ndarray:
    """(2, k) the pairs of runs that overlap once the first is moved on by `step`."""
    first = np.searchsorted(stops, starts + step, side="right")
    counts = np.searchsorted(starts, stops + step) - first
    others = np.arange(counts.sum()) + np.repeat(first + counts - np.cumsum(counts), counts)
    return np.stack([np.repeat(np.arange(len(starts)), counts), others])


def _roots(count: int, ones: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each of `count` items, the lowest that the pairs join it to."""
    roots = np.arange(count)
    while len(ones):
        np.minimum.at(roots, np.maximum(ones, others), np.minimum(ones, others))
        while not np.array_equal(further := roots[roots], roots):
            roots = further
        apart = roots[ones] != roots[others]
        ones, others = roots[ones[apart]], roots[others[apart]]
    return roots

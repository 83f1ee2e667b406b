"""How far the head moved between volumes. It is measured here, and never corrected.

Each volume is blurred, and registered rigidly to the mean of its shell by Gauss-Newton steps.
Fibres and eddy currents also seem to move a volume, but by an amount that follows its gradient,
and as much of that as a sound scan shows is taken off.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pydra_fodl0.model.compute.threads import map_items
from pydra_fodl0.model.signal.scheme import banded
from pydra_fodl0.quality.filters import mix
from pydra_fodl0.quality.missing import Missing
from pydra_fodl0.quality.sample import Series, finite

_NODES = 6500  # in the mask, at most
_BLUR = 0.7  # of the distance between nodes
_LEAST_POINTS, _MOST_POINTS = 300, 4000
_SHARED = 12  # nodes that share their errors, through the blur
_LEAST_RESIDUAL = 0.003  # of the mean signal
_LIMIT = 0.35  # of a voxel
_LEAST_Z = 2.5  # standard errors
_MOST_ERROR = 0.25  # of a voxel: the standard error up to which ways of moving are measured
_FIBRES = 2.9  # standard errors: the false movement that anisotropy gives
_MOST_FALSE = 6.0  # times the variance that is expected of either: any more is movement
_EDDY = 0.4  # of a voxel: the shift by eddy currents in a raw scan


@dataclass(frozen=True, eq=False)
class Motion:
    """The movement of the head during a series of N volumes."""

    distances: np.ndarray
    """(N,) root-mean-square mm of the brain from its usual place. NaN where it cannot be told."""
    limit: float
    """The most in mm, as a root mean square over the volumes, that does a fit little harm."""


def measure_motion(
    series: Series, missing: Missing, passed_over: np.ndarray, *, is_varied: bool
) -> Motion:
    """Compare each volume, but the (N,) bool `passed_over`, with the others of its shell.

    A few straight bundles can pass for a warp, and so can tissue that fades with b across a band.
    Then only rigid movement is counted, and with both, nothing.
    """
    mask, spacing, scheme, weighted = series.usable, series.spacing, series.scheme, series.weighted
    groups, gradients = np.zeros(len(weighted), int), np.zeros((len(weighted), 3))
    groups[weighted], gradients[weighted] = 1 + banded(scheme).shell_of, scheme.directions
    has_shells = not series.design.lacks_shells
    groups[passed_over | (weighted & (not (is_varied or has_shells)))] = -1
    places = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    voxel = float(np.cbrt(spacing.prod()))
    steps = np.maximum(voxel * max(np.cbrt(len(series.indices) / _NODES), 1) / spacing, 1)
    blurs, inner = zip(*map(_axis_nodes, places, mask.shape, steps), strict=True)

    slices = np.s_[:: max(int(steps[2] / 1.2), 1)]  # thin slices need not all be read
    across = blurs[2][:, slices] / blurs[2][:, slices].sum(axis=1, keepdims=True)
    matrices = [across, blurs[1], blurs[0]]

    def blur(image: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            blurred = mix(image.T[slices], matrices)
        if not np.isfinite(blurred).all():  # quicker than searching every image first
            blurred = mix(finite(image.T[slices]), matrices)
        return blurred.T

    inside = blur(mask)
    points = np.argwhere((inside > 0.1) & np.einsum("i,j,k->ijk", *inner))
    points = points[:: (stride := 1 + len(points) // _MOST_POINTS)]
    distances, errors = np.full(len(groups), np.nan), [0.0]
    if len(points) < _LEAST_POINTS:
        return Motion(distances, _LIMIT * voxel)
    fields = _rigid_fields(points * steps * spacing) * (np.ptp(points, axis=0) > 1)[:, None]
    weights = inside[*points.T] / inside[*points.T].sum()
    sizes, mixes = np.linalg.eigh(np.einsum("n,nia,nib->ab", weights, fields, fields))
    kept = sizes > 1e-6 * sizes.max()
    fields = fields @ (mixes[:, kept] / np.sqrt(sizes[kept]))  # each now moves the mask by 1 mm
    for group in np.unique(groups[groups >= 0]):
        if len(members := np.flatnonzero(groups == group)) < 2:
            continue
        images = _blur_volumes(series, missing, members, blur)
        shared = max(_SHARED / stride, 1)
        moves, covariance, left = _register(images, points, fields, steps * spacing)
        variances, ways = np.linalg.eigh(shared * covariance)
        can_tell = np.cumsum(variances) < (_MOST_ERROR * voxel) ** 2
        if 2 < can_tell.sum() < len(can_tell):  # as along a cord, where nothing changes
            known = fields @ ways[:, can_tell]
            moves, covariance, left = _register(images, points, known, steps * spacing)
        error = float(np.sqrt(shared * np.trace(covariance)))
        if can_tell.sum() > 2 and 0 < error < 1.2 * _MOST_ERROR * voxel:
            cosines = gradients[members] @ gradients[members].T
            even = (1.5 * cosines**2 - 0.5) * cosines.any()
            false = (_EDDY * voxel) ** 2 * cosines + (_FIBRES * error) ** 2 * even
            moves = _beyond(false, moves)
            rigid = np.linalg.norm(moves - np.median(moves, axis=0), axis=1)
            distances[members] = np.hypot(
                rigid, _warp_between_runs(left, cosines + even) * (is_varied and has_shells)
            )
            errors.append(error)
    return Motion(distances, max(_LIMIT * voxel, _LEAST_Z * max(errors)))


def _blur_volumes(
    series: Series, missing: Missing, volumes: np.ndarray, blur: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Some volumes of one shell, once the most complete of them have filled any gaps."""
    shares, mean = missing.shares[volumes], np.zeros(0)
    if shares.any():
        best = volumes[np.argsort(shares)[: min(6, len(volumes) // 2)]]
        mean = np.sum([finite(series.stack.row(index)) for index in best.tolist()], axis=0)

    def read(index: int) -> np.ndarray:
        values = series.stack.row(index)
        if index in missing.volumes:
            lost = (values := finite(values)) == 0
            lost[series.indices[missing.volumes[index]]] = True
            values = np.where(lost, mean * (values @ ~lost / max(mean @ ~lost, 1e-30)), values)
        return blur(values.reshape(series.usable.shape, order="F"))

    return np.array(map_items(read, volumes.tolist(), series.threads))


def _axis_nodes(used: np.ndarray, length: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis: the blur from the voxels to the nodes, and the nodes to use.

    Tissue passes in and out of view at the grid's ends, so the nodes there are not used.
    """
    first, last = (
        max(int(used[0] - 3 * step), 0),
        min(int(np.ceil(used[-1] + 3 * step)), length - 1),
    )
    count = int((last - first) / step) + 1
    nodes = (first + last) / 2 + step * (np.arange(count) - (count - 1) / 2)
    blur = np.exp(-0.5 * ((nodes[:, None] - np.arange(length)) / (_BLUR * step)) ** 2)
    blur[blur < 1e-6] = 0  # or float32 would compute with slow, subnormal numbers
    inner = np.minimum(nodes, length - 1 - nodes) >= min(1.5 * step, (length - 1 - step) / 2)
    return blur / blur.sum(axis=1, keepdims=True), inner


def _rigid_fields(points: np.ndarray) -> np.ndarray:
    """(n, 3, 6) the displacement of (n, 3) points by each small shift and turn."""
    turns = np.cross(np.eye(3), (points - points.mean(axis=0))[:, None]).swapaxes(1, 2)
    return np.concatenate([np.broadcast_to(np.eye(3), turns.shape), turns], axis=2)


def _register(
    images: np.ndarray, points: np.ndarray, fields: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (k, p) amounts of (n, 3, p) `fields` in mm that align k images, and their covariance.

    Also gives the (k, n) residuals, scaled so that a shift of 1 mm leaves a mean square of one.
    A point counts for less the more it varies among the images, as it does in white matter.
    """
    images /= np.maximum(images[:, *points.T].mean(axis=1), 1e-30)[:, None, None, None]
    mean, values = images.mean(axis=0), images[:, *points.T]
    slopes = np.array(np.gradient(np.pad(mean, 1, "edge"), *spacing))[:, *(points.T + 1)]
    design = np.column_stack([np.einsum("in,nip->np", slopes, fields), mean[*points.T]]).astype(
        np.float32
    )
    moves, weights = np.zeros((len(images), fields.shape[2])), np.ones(len(points))
    for _ in range(6):
        differences = values - design[:, -1]
        for _ in range(2):
            solver = np.linalg.pinv(design.T * weights.astype(float) @ design) @ (
                design.T * weights
            )
            amounts = differences @ solver.T.astype(np.float32)
            left = differences - amounts @ design.T
            variances = np.mean(left**2, axis=0) + _LEAST_RESIDUAL**2
            weights = 1 / (variances + np.median(variances))
        moves -= amounts[:, :-1]
        far = np.flatnonzero(np.linalg.norm(amounts[:, :-1], axis=1) > 0.25 * spacing.min())
        if not len(far):
            break
        from scipy.ndimage import map_coordinates

        values = values - amounts[:, :-1] @ design[:, :-1].T
        for index in far:
            moved = (points + fields @ moves[index] / spacing).T
            values[index] = map_coordinates(images[index], moved, order=1, mode="nearest")
    # The second term is slight, but for a way of moving that changes no image at all.
    unseen = np.linalg.inv(design.T * weights.astype(float) @ design + 1e-6 * np.eye(len(solver)))
    covariance = (solver * variances @ solver.T + 0.01 * unseen)[:-1, :-1]
    return moves, covariance, left / max(np.sqrt(np.mean(slopes**2)), 1e-30)


def _beyond(false: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """(k, p) `moves` about their mean, less what follows a (k, k) covariance of `false` ones.

    The true movement is taken to be of the likeliest size and kind: jitter, or a random walk.
    """
    count, options = len(moves), []
    centring = np.linalg.svd(np.ones((count, 1)))[0][:, 1:]
    for true in (np.eye(count), np.minimum(*np.indices((count, count))) + 0.1 * np.eye(count)):
        root = np.linalg.cholesky(centring.T @ true @ centring)
        whitening = np.linalg.solve(root, centring.T)
        variances, shapes = np.linalg.eigh(whitening @ false @ whitening.T)
        amounts = shapes.T @ whitening @ moves
        squares = np.sum(amounts**2, axis=1)
        sizes = (squares.max() + 1e-12) * np.geomspace(1e-4, 1, 60)[:, None]
        totals = variances.clip(0) + sizes
        costs = np.sum(np.log(totals * root.diagonal() ** 2) + squares / totals, axis=1)
        excess = 1 - _MOST_FALSE * variances / squares.clip(1e-12)
        kept = np.sqrt(np.maximum((sizes / totals)[np.argmin(costs)], excess).clip(0, 1))
        options.append((costs.min(), centring @ root @ (shapes * kept) @ amounts))
    return min(options, key=lambda option: option[0])[1]


def _warp_between_runs(left: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """(k,) mm, from the clearest step in time in the (k, n) residuals of a rigid registration.

    That is how runs with opposite phase encoding differ. What follows the gradients, with the
    (k, k) covariance `smooth`, is not counted.
    """
    count = len(left)
    maker = np.linalg.inv(np.eye(count) + 1e4 + 30 * smooth)
    products = maker @ (left @ left.T / left.shape[1]) @ maker
    usual = np.median(products.diagonal() / maker.diagonal())
    shapes = np.tri(count, k=-1)[:, :-1]
    norms = np.sum(maker @ shapes * shapes, axis=0)
    excess = np.sum(products @ shapes * shapes, axis=0) / norms - 2 * usual
    best = int(np.argmax(excess))
    return np.abs(shapes[:, best] - shapes[:, best].mean()) * np.sqrt(
        max(excess[best], 0) / norms[best]
    )

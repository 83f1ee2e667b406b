"""Quick filters on 3D images. Each treats every axis, and both ways along it, alike."""

import numpy as np


def share_nearby(mask: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The share of a box around each voxel that is set. The image's edge repeats outwards."""
    steps = np.rint(radii).astype(int).tolist()
    size = np.prod([2 * step + 1 for step in steps])
    counts = np.pad(mask, [(step, step) for step in steps], "edge").astype(np.min_scalar_type(size))
    for axis, step in enumerate(steps):
        lines, length = np.moveaxis(counts, axis, 0), mask.shape[axis]
        total = lines[:length].copy(order="K")
        for start in range(1, 2 * step + 1):
            total += lines[start : start + length]
        counts = np.moveaxis(total, 0, axis)
    return counts / np.float32(size)


def local_means(images: list[np.ndarray], mask: np.ndarray, radii: np.ndarray) -> list[np.ndarray]:
    """Each image's mean over the mask in a wide box. Far from the mask, its median over all of it.

    The means are so smooth that they are taken at a few nodes, and interpolated.
    """
    boxes, ramps = [], []
    for length, radius in zip(mask.shape, radii, strict=True):
        places = np.arange(length)
        nodes = np.linspace(0, length - 1, min(length, int(3 * length / max(radius, 1)) + 2))
        box = np.clip(radius + 1 - np.abs(nodes[:, None] - places), 0, 1)
        boxes.append(box / box.sum(axis=1, keepdims=True))
        ramps.append(np.transpose([np.interp(places, nodes, one) for one in np.eye(len(nodes))]))
    weight = mix(mask.astype(np.float32), boxes) + 0.01
    return [
        mix((mix(image * mask, boxes) + 0.01 * median(image[mask])) / weight, ramps)
        for image in images
    ]


def mix(image: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Multiply by a matrix along each axis."""
    first, second, third = (matrix.astype(np.float32) for matrix in matrices)
    image = image.astype(np.float32, copy=False)
    if len(first) > len(image):  # the first axis is the cheapest, so it gets the larger image
        planes = second @ (image @ third.T)
        return (first @ planes.reshape(len(planes), -1)).reshape(-1, *planes.shape[1:])
    return second @ (first @ image.reshape(len(image), -1)).reshape(-1, *image.shape[1:]) @ third.T


def median(values: np.ndarray) -> float:
    """The upper median, by a sort, which NumPy does faster than a partition."""
    return float(np.sort(values)[len(values) // 2])


def bright_level(values: np.ndarray) -> float:
    """The typical bright value, however many are dark: the median when each weighs by itself."""
    ordered = np.sort(values)
    mass = np.cumsum(np.clip(ordered, 0, ordered[int(0.99 * (len(ordered) - 1))]), dtype=float)
    return float(ordered[np.argmax(mass >= mass[-1] / 2)])


def largest_neighbour(image: np.ndarray) -> np.ndarray:
    """The largest of each voxel and its six neighbours. Of a mask, that is its dilation."""
    result = image.copy(order="K")
    for axis in range(3):
        source, target = np.moveaxis(image, axis, 0), np.moveaxis(result, axis, 0)
        np.maximum(target[1:], source[:-1], out=target[1:])
        np.maximum(target[:-1], source[1:], out=target[:-1])
    return result


def connected_parts(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's part, from 1, and the size for each label. Voxels join at their faces."""
    from scipy import ndimage  # slow to import, and a sound scan with a mask never needs it

    labels, count = ndimage.label(mask)
    return labels, np.bincount(labels[mask], minlength=count + 1)


def large_parts(mask: np.ndarray, share: float) -> np.ndarray:
    """The connected parts that have at least a `share` of the size of the largest."""
    labels, sizes = connected_parts(mask)
    return mask & (sizes >= share * sizes.max()).take(labels)


def fill_holes(mask: np.ndarray) -> np.ndarray:
    """Fill small gaps, even those that the edge of a slab cuts open, but not the grid's corners."""
    labels, sizes = connected_parts(~mask)
    is_hole = sizes < 0.05 * mask.sum()
    is_hole[labels[np.ix_([0, -1], [0, -1], [0, -1])]] = False
    return mask | is_hole.take(labels)

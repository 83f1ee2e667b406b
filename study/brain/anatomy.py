"""The tissues and fibres of a left hemisphere and its commissures, from an atlas's streamlines.

Fanning, bending and crossing come from the streamlines. Those cross in only a fifth of white
matter, so a random field of "Local" fibres is added under the cortex, and each bundle is turned a
little in each voxel. Arrays have one row for each voxel of `SHAPE`, the last axis running fastest.
"""

import os
import pickle
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

SHAPE = (46, 96, 69)
VOXELS = int(np.prod(SHAPE))
CORNER = np.array([-80.5, -114.5, -50.5])
AFFINE = nib.affines.from_matvec(2 * np.eye(3), CORNER + 1)
BINS = 600

_COPIES = 40  # of each streamline
_ROUGHNESS = 8  # degrees RMS
_MOST_LOBES = 5
# FreeSurfer's labels.
_WHITE = [2, 41, 16, 28, 60, 77, 85, 251, 252, 253, 254, 255]
_FLUID = [0, 4, 5, 14, 15, 24, 31, 43, 44, 63]
_NUCLEI = [10, 11, 12, 13, 17, 18, 26, 49, 50, 51, 52, 53, 54, 58]

Named = list[tuple[str, np.ndarray]]


def spiral(count: int) -> np.ndarray:
    """(count, 3) evenly spread axes on a half sphere."""
    z, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]


AXES = spiral(BINS)
_TREE = KDTree(np.r_[AXES, -AXES])


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The truth. Fractions are of the volume, and directions in the world frame."""

    seed: int
    names: list[str]
    """Of the bundles."""
    white: np.ndarray
    cortex: np.ndarray
    deep: np.ndarray
    """Deep grey matter."""
    csf: np.ndarray
    brain: np.ndarray
    """The voxels that are mostly inside the head."""
    normal: np.ndarray
    """(voxels, 3) across the cortex."""
    regions: np.ndarray
    """At 1 mm: the nearest region of grey matter within 4 mm."""
    fibres: sparse.csr_array
    """(voxels, bundles x BINS) each bundle's fraction along each of `AXES`."""
    density: np.ndarray
    """(voxels, bundles) `fibres` summed over the axes."""
    odf: sparse.csr_array
    """(voxels, BINS) `fibres` summed over the bundles."""
    peaks: np.ndarray
    """(voxels, 5, 3) the lobes of `odf`, as mean axes times fractions, largest first."""
    copied: np.ndarray
    """The voxels that no streamline reaches. Each has the fibres of the nearest that one does."""
    lines: list[np.ndarray]
    """Each streamline's longest stretch in white matter, in mm."""
    bundle: np.ndarray
    """(lines,) indices into `names`."""
    section: np.ndarray
    """(lines,) the cross-section that each stands for."""


def anatomy(atlas: Path, seed: int, cache: Path) -> Anatomy:
    """The seed draws the bundles' weights and the local fibres. The folder `cache` keeps the
    result, which takes a minute to make."""
    path = cache / f"phantom_{seed}.pickle"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(vars(_build(atlas, seed))))
        partial.replace(path)
    return Anatomy(**pickle.loads(path.read_bytes()))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors of length one along the last axis. Zeros stay zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def nearest_axis(directions: np.ndarray) -> np.ndarray:
    """Indices into `AXES`."""
    return _TREE.query(directions)[1] % BINS


def voxel_of(points: np.ndarray) -> np.ndarray:
    """The rows that hold (n, 3) points in mm."""
    return np.ravel_multi_index(np.floor((points - CORNER) / 2).astype(int).T, SHAPE, mode="clip")


def _in_view(points: np.ndarray) -> np.ndarray:
    return ((points > CORNER) & (points < CORNER + 2 * np.array(SHAPE))).all(-1)


def _coarse(fine: np.ndarray) -> np.ndarray:
    return fine.reshape(SHAPE[0], 2, SHAPE[1], 2, SHAPE[2], 2).mean((1, 3, 5)).ravel()


def _resample(line: np.ndarray) -> np.ndarray:
    """About one point every millimetre."""
    along = np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]
    places = np.linspace(0, along[-1], int(along[-1]) + 2)
    return np.stack([np.interp(places, along, x) for x in line.T], 1)


def _streamlines(atlas: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each with its bundle's name."""
    for path in sorted((atlas / "bundles").glob("*.tck")):
        kind, name, *part = path.stem.split("_")
        name = part[0] if name == "CorpusCallosum" else re.sub("(L|R|-lr|-rl)$", "", name)
        for line in map(_resample, nib.streamlines.load(path).streamlines):
            if kind != "Cerebellum" and _in_view(line).sum() > 20:
                callosal = "CallosumLateral" if line[:, 0].min() < -35 else "CallosumBody"
                yield callosal if name == "Body" else name, line


def _tissues(atlas: Path, named: Named) -> tuple[np.ndarray, ...]:
    """White matter, cortex, deep grey matter and CSF; the cortex's normal; the regions."""
    labels = np.asarray(nib.load(atlas / "labels.nii.gz").dataobj, int)
    labels = np.pad(labels, [(2, 0), (2, 1), (0, 2)])[:92]
    labels[np.isin(labels, [7, 8, 46, 47])] = 0  # no cerebellum
    white = np.select([np.isin(labels, _WHITE), np.isin(labels, [10, 49, 13, 52])], [1, 0.35])
    thin = np.concatenate([ln for name, ln in named if name in ("Fornix", "AnteriorCommissure")])
    core = np.zeros(labels.shape, bool)
    core[tuple((thin[_in_view(thin) & (thin[:, 0] > -30)] - CORNER).astype(int).T)] = True
    white[ndimage.binary_dilation(core)] = 1  # the segmentation lacks these two
    fluid, cortex = np.isin(labels, _FLUID), labels > 11000
    head = ndimage.binary_closing(labels > 0, iterations=2) | ndimage.binary_dilation(labels > 0)
    parts = [white, *((1 - white) * part for part in (cortex, ~(cortex | fluid), fluid & head))]
    normal = np.stack([_coarse(d) for d in np.gradient(ndimage.gaussian_filter(white, 2))], 1)
    regions = np.where(cortex | np.isin(labels, _NUCLEI), labels, 0)
    regions[88:], regions[:, :, :8] = 1, 2  # the other hemisphere, and the cord
    gap, nearest = ndimage.distance_transform_edt(regions == 0, return_indices=True)
    regions = np.unique(np.where(gap <= 4, regions[tuple(nearest)], 0), return_inverse=True)[1]
    return *map(_coarse, parts), unit(normal), regions.reshape(labels.shape).astype(np.int16)


def _smooth_field(rng: np.random.Generator, width: float) -> np.ndarray:
    field = ndimage.gaussian_filter(rng.normal(size=(*SHAPE, 3)), (width,) * 3 + (0,), mode="wrap")
    return field.reshape(-1, 3) / field.std()


def _count_points(lines: list[np.ndarray], rng: np.random.Generator) -> sparse.csr_array:
    """(voxels, BINS) the points of shifted copies of a bundle, turned a little in each voxel."""
    points = np.concatenate(lines)
    bins = nearest_axis(np.concatenate([unit(np.gradient(line, axis=0)) for line in lines]))
    which, counts = np.repeat(np.arange(len(lines)), list(map(len, lines))), 0
    for _ in range(_COPIES):
        moved = points + rng.normal(0, 1.4, (len(lines), 3))[which]
        seen = _in_view(moved)
        places = voxel_of(moved[seen]), bins[seen]
        counts += sparse.csr_array((np.ones(seen.sum(), "f4"), places), (VOXELS, BINS))
    old, turn = counts.tocoo(), _smooth_field(rng, 0.8) * np.radians(_ROUGHNESS) / 2**0.5
    turned = nearest_axis(unit(AXES[old.col] + np.cross(turn[old.row], AXES[old.col])))
    return sparse.csr_array((old.data, (old.row, turned)), counts.shape)


def _build(atlas: Path, seed: int) -> Anatomy:
    rng, named = np.random.default_rng(seed), list(_streamlines(atlas))
    white, cortex, deep, csf, normal, regions = _tissues(atlas, named)
    names, blocks, lines = sorted({name for name, _ in named}), [], []
    for number, name in enumerate(names):
        own = [line for other, line in named if other == name]
        counts = _count_points(own, rng)
        # The atlas's counts are arbitrary, so only their root is kept.
        weight = rng.uniform(0.6, 1.4) / np.sqrt(counts.sum(1) + 10)
        blocks.append(sparse.diags_array(weight) @ counts)
        for line in own:
            runs = ndimage.label(_in_view(line) & (white[voxel_of(line)] > 0.1))[0]
            if runs.any() and np.bincount(runs)[1:].max() >= 20:
                stretch = line[runs == np.bincount(runs)[1:].argmax() + 1]
                lines.append((number, stretch, weight[voxel_of(stretch)]))
    total = sum(block.sum(1) for block in blocks)
    empty = (total < 1).reshape(SHAPE)
    nearest = ndimage.distance_transform_edt(empty, return_indices=True)[1]
    source = np.ravel_multi_index(nearest, SHAPE).ravel()
    depth = 2 * ndimage.distance_transform_edt(cortex.reshape(SHAPE) < 0.5).ravel()
    lateral = abs(AFFINE[0, 3] + 2 * np.indices(SHAPE)[0].ravel())
    local = white * (0.28 + 0.1 * _smooth_field(rng, 3)[:, 0]).clip(0, 0.5)
    local *= (np.minimum(16 - depth, lateral - 10) / 6).clip(0, 1)
    scale, at = (white - local) / total[source], np.flatnonzero(local)
    places = at, nearest_axis(unit(_smooth_field(rng, 4)[at]))
    tracts = sparse.diags_array(scale) @ sparse.hstack(blocks, "csr")[source]
    local = sparse.csr_array((local[at], places), (VOXELS, BINS))
    fibres, names = sparse.hstack([tracts, local], "csr", "f4"), [*names, "Local"]
    density = fibres @ sparse.kron(sparse.eye_array(len(names)), np.ones((BINS, 1)))
    odf = sparse.csr_array(fibres @ sparse.vstack([sparse.eye_array(BINS)] * len(names)))
    return Anatomy(
        seed, names, white, cortex, deep, csf, white + cortex + deep + csf > 0.5, normal, regions,
        fibres, density.toarray().astype("f4"), odf, _true_peaks(odf), empty.ravel(),
        lines=[line for _, line, _ in lines],
        bundle=np.array([number for number, *_ in lines]),
        section=np.array([np.median(each * scale[voxel_of(line)]) for _, line, each in lines]),
    )  # fmt: skip


def _true_peaks(odf: sparse.csr_array) -> np.ndarray:
    """A lobe is what lies nearest to one maximum of the density, blurred by 10 degrees."""
    cosine, peaks = AXES @ AXES.T, np.zeros((VOXELS, _MOST_LOBES, 3), "f4")
    blur, near = np.exp(16 * (cosine**2 - 1)), np.argsort(-abs(cosine), 1)[:, :19]
    for voxel in np.flatnonzero(np.diff(odf.indptr)):
        held = slice(odf.indptr[voxel], odf.indptr[voxel + 1])
        bins, share = odf.indices[held], odf.data[held]
        height = share @ blur[bins]
        tops = np.flatnonzero((height >= height[near].max(1)) & (height > 0.02 * height.max()))
        towards = cosine[np.ix_(tops, bins)]
        member = (abs(towards) == abs(towards).max(0)) * share
        lobes = unit(member * np.sign(towards) @ AXES[bins]) * member.sum(1, keepdims=True)
        peaks[voxel, : len(tops)] = lobes[np.argsort(-member.sum(1))[:_MOST_LOBES]]
    return peaks

"""Slips and diseases to plant in real scans, and sound phantoms, for `study.slips`."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from pydra_fodl0.evaluation import phantoms, signals
from pydra_fodl0.evaluation.tissue import Tissue
from pydra_fodl0.io.read.gradients import frame_axes

Random = np.random.Generator


@dataclass(frozen=True, eq=False)
class Series:
    """A scan with its world-frame table, and the mask of its brain once that is known."""

    values: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    affine: np.ndarray
    brain: np.ndarray | None = None

    @classmethod
    def load(cls, table: Path) -> "Series":
        image = nib.load(table.with_suffix(".nii.gz"))
        bvecs = np.loadtxt(table.with_suffix(".bvec")).T @ frame_axes(image.affine, "fsl").T
        return cls(image.get_fdata(dtype="f4"), np.loadtxt(table), bvecs, image.affine)

    def __len__(self) -> int:
        return len(self.bvals)

    @property
    def weighted(self) -> np.ndarray:
        return self.bvals > 50

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def pick(self, rng: Random, count: int = 1) -> list[int]:
        return sorted(rng.choice(np.flatnonzero(self.weighted), count, replace=False).tolist())

    def take(self, volumes: np.ndarray, rows: np.ndarray | None = None) -> "Series":
        rows = volumes if rows is None else rows
        values = self.values.T[volumes].T
        return replace(self, values=values, bvals=self.bvals[rows], bvecs=self.bvecs[rows])

    def times(
        self, factors: np.ndarray | float, volumes: object = np.s_[:], where: object = ...
    ) -> "Series":
        """With some volumes scaled, in a part of the grid."""
        values = self.values.copy(order="F")
        chosen = np.arange(len(self))[volumes]
        for volume, factor in zip(chosen, np.broadcast_to(factors, len(chosen)), strict=True):
            values[..., volume][where] *= factor
        return replace(self, values=values)

    def ball(self, share: float, centre: np.ndarray) -> np.ndarray:
        """(X, Y, Z) the distance from a voxel, over that within which a share of the brain lies."""
        offsets = (np.indices(self.brain.shape).T - centre) * self.spacing
        distances = np.linalg.norm(offsets, axis=-1).T
        return distances / np.quantile(distances[self.brain], share)


def real_scans(data: Path) -> Iterator[tuple[str, Path]]:
    """The name and the b-values' file of each scan."""
    for table in sorted(data.rglob("*.bval")):
        if table.with_suffix(".nii.gz").exists():
            yield str(table.relative_to(data).with_suffix("")).removesuffix("/dwi"), table


def scaled_volumes(series: Series, size: float, rng: Random, count: int = 1) -> Series:
    return series.times(1 + size, series.pick(rng, count))


def blank_volumes(series: Series, share: float, rng: Random, part: float = 1.0) -> Series:
    """A share of the weighted volumes is zero in a wedge that holds a `part` of the brain."""
    heights = np.indices(series.brain.shape).T @ [*rng.normal(0, 0.15, 2), rng.choice([-1, 1])]
    wedge = (np.quantile(heights.T[series.brain], part) if part < 1 else np.inf) >= heights.T
    return series.times(0, series.pick(rng, round(share * series.weighted.sum())), wedge)


def scaled_slices(series: Series, size: float, rng: Random, is_same: bool = False) -> Series:
    """Three, each in another volume, and with at least a quarter of the fullest slice's voxels."""
    sizes = series.brain.sum(axis=(0, 1))
    slices = rng.choice(np.flatnonzero(sizes > sizes.max() / 4), 1 if is_same else 3)
    for volume, index in zip(series.pick(rng, 3), itertools.cycle(slices)):
        series = series.times(1 + size, [volume], np.s_[:, :, index])
    return series


def scaled_region(series: Series, size: float, rng: Random) -> Series:
    """A ball that holds a tenth of the brain, in two volumes."""
    ball = series.ball(0.1, rng.choice(np.argwhere(series.brain))) < 1
    return series.times(1 + size, series.pick(rng, 2), ball)


def mislabelled(series: Series, way: float, rng: Random) -> Series:
    """A weighted volume is replaced by an unweighted one; or only its row, if `way` is negative."""
    volumes = np.arange(len(series))
    swapped = np.where(volumes == series.pick(rng), series.bvals.argmin(), volumes)
    return series.take(swapped, volumes) if way > 0 else series.take(volumes, swapped)


def _second_run(series: Series, rng: Random) -> tuple[Series, np.ndarray]:
    """With a copy of an unweighted volume near the middle, and (N,) bool for the run it begins."""
    start = rng.integers(2 * len(series) // 5, 3 * len(series) // 5 + 1)
    joined = series.take(np.insert(np.arange(len(series)), start, series.bvals.argmin()))
    return joined, np.arange(len(joined)) >= start


def gain_step(series: Series, size: float, rng: Random) -> Series:
    joined, later = _second_run(series, rng)
    return joined.times(1 + size, later)


def drift(series: Series, size: float, rng: Random) -> Series:
    """With a copy of an unweighted volume at each end that has none."""
    ends = [[series.bvals.argmin()] * int(series.weighted[end]) for end in (0, -1)]
    series = series.take(np.array([*ends[0], *range(len(series)), *ends[1]]))
    return series.times(1 + size * np.linspace(0, 1, len(series)) ** rng.uniform(1, 2))


def moved(series: Series, moves: np.ndarray) -> Series:
    """Each volume is shifted and turned by its row of (N, 6) millimetres and degrees."""
    values, spacing = series.values.copy(order="F"), series.spacing
    centre = np.argwhere(series.brain).mean(axis=0) * spacing
    for volume in np.flatnonzero(moves.any(axis=1)):
        turn = Rotation.from_rotvec(moves[volume, 3:], degrees=True).as_matrix()
        way = (
            turn * spacing / spacing[:, None],
            (centre - turn @ centre + moves[volume, :3]) / spacing,
        )
        values[..., volume] = ndimage.affine_transform(
            values[..., volume], *way, order=1, mode="nearest"
        )
    return replace(series, values=values)


def restless(series: Series, size: float, rng: Random) -> Series:
    """By `size` millimetres and degrees, as standard deviations along and about each axis."""
    return moved(series, rng.normal(0, size, (len(series), 6)) * series.weighted[:, None])


def shifted(series: Series, size: float, rng: Random) -> Series:
    """By `size` millimetres, from the middle of the series on."""
    later = np.arange(len(series)) > len(series) / 2
    return moved(series, np.outer(later, [*size * _any_axis(rng), 0, 0, 0]))


def opposite_distortions(series: Series, size: float, rng: Random) -> Series:
    """Two runs are warped along the second axis in opposite ways, each by `size` mm on average."""
    joined, later = _second_run(series, rng)
    field = (
        ndimage.gaussian_filter(rng.standard_normal(series.brain.shape), 15 / series.spacing) ** 3
    )
    field *= size / field[series.brain].std() / series.spacing[1]
    for volume, sign in enumerate(np.where(later, -1, 1)):
        places = np.indices(field.shape, "f4")
        places[1] += sign * field
        image = joined.values[..., volume]
        image[...] = ndimage.map_coordinates(image.copy(), places, order=1, mode="nearest")
    return joined


def turned(series: Series, angle: float, rng: Random, volumes: object = np.s_[:]) -> Series:
    bvecs = series.bvecs.copy()
    bvecs[volumes] = Rotation.from_rotvec(angle * _any_axis(rng), degrees=True).apply(
        bvecs[volumes]
    )
    return replace(series, bvecs=bvecs)


def turned_run(series: Series, angle: float, rng: Random) -> Series:
    joined, later = _second_run(series, rng)
    return turned(joined, angle, rng, later)


def flipped(series: Series, _: float, rng: Random) -> Series:
    axes = frame_axes(series.affine, "fsl")
    return replace(series, bvecs=series.bvecs @ axes * rng.permutation([-1, 1, 1]) @ axes.T)


def out_of_step(series: Series, share: float, rng: Random) -> Series:
    """A volume is removed, but the last row, so that a share of the volumes slips."""
    count = len(series)
    volume = int(np.clip(round((1 - share) * count) + rng.integers(-1, 2), 1, count - 4))
    ordered = series.take(np.roll(np.arange(count), -series.bvals.argmin()))  # keep its S0
    return ordered.take(np.delete(np.arange(count), volume), np.arange(count - 1))


def shuffled(series: Series, _: float, rng: Random) -> Series:
    """The directions, but not the b-values."""
    bvecs = series.bvecs.copy()
    bvecs[series.weighted] = rng.permutation(bvecs[series.weighted])
    return replace(series, bvecs=bvecs)


def repeated(series: Series, _: float, rng: Random) -> Series:
    return series.take(np.tile(np.arange(len(series)), 2))


def stopped_early(series: Series, share: float, rng: Random) -> Series:
    """The table is sorted by angle to some axis, and only a share of it is scanned."""
    nearness = np.abs(series.bvecs @ _any_axis(rng))
    is_near = nearness >= np.quantile(nearness[series.weighted], 1 - share)
    return series.take(np.flatnonzero(is_near | ~series.weighted))


def _any_axis(rng: Random) -> np.ndarray:
    return Rotation.random(random_state=rng).apply([0, 0, 1])


SLIPS: dict[str, tuple[Callable[[Series, float, Random], Series], tuple[float, ...]]] = {
    "A volume scaled": (scaled_volumes, (-0.5, -0.15, 0.3)),
    "Three volumes scaled": (partial(scaled_volumes, count=3), (-0.5,)),
    "Volumes blank": (blank_volumes, (0.25,)),
    "Volumes blank in a fifth of the brain": (partial(blank_volumes, part=0.2), (0.1, 0.25)),
    "Three slices scaled": (scaled_slices, (-0.6, -0.3, 1.5)),
    "One slice scaled in three volumes": (partial(scaled_slices, is_same=True), (-1, -0.6)),
    "A region scaled in two volumes": (scaled_region, (-0.7, -0.5, 1.5)),
    "A volume mislabelled": (mislabelled, (1, -1)),
    "Gain step": (gain_step, (-0.7, 0.25, 0.1)),
    "Drift": (drift, (-0.3, -0.15)),
    "Restless head, mm and degrees": (restless, (0.5, 1, 1.5)),
    "Shift midway, mm": (shifted, (3, 6)),
    "Opposite distortions, mm": (opposite_distortions, (1.5, 3)),
    "Table turned, degrees": (turned, (15, 20, 30)),
    "Second run's table turned, degrees": (turned_run, (30, 90)),
    "An axis flipped": (flipped, (0,)),
    "Table out of step, share": (out_of_step, (0.85, 0.5, 0.25)),
    "Directions shuffled": (shuffled, (0,)),
    "Scan joined to itself": (repeated, (0,)),
    "Sorted table stopped early, share": (stopped_early, (0.5,)),
}


def diseased(
    series: Series,
    share: np.ndarray,
    brightness: float,
    diffusivity: np.ndarray | float,
    rng: Random,
) -> Series:
    """An (X, Y, Z) `share` of each voxel becomes isotropic tissue, at the brain's SNR.

    Its S0 is `brightness` times that of the tissue nearby, so it has the scan's own bias field.
    """
    s0 = series.values[..., ~series.weighted].mean(axis=3)
    solid = series.brain & (s0 < np.quantile(s0[series.brain], 0.7))
    sums = [
        ndimage.gaussian_filter(one * solid, 12 / series.spacing) for one in (s0, np.float32(1))
    ]
    inside, values = share > 0.01, series.values.copy(order="F")
    nearby, part = (sums[0] / sums[1].clip(1e-9))[inside, None], share[inside, None]
    rates = np.broadcast_to(diffusivity, share.shape)[inside, None]
    clean = (1 - part) * values[inside] + part * brightness * nearby * np.exp(-series.bvals * rates)
    noise = part * np.median(s0[solid]) / 25 * rng.standard_normal((2, *clean.shape))
    values[inside] = np.hypot(clean + noise[0], noise[1])
    return replace(series, values=values)


def straight_bundles(rng: np.random.Generator) -> Tissue:
    """One to three blocks of parallel fibres, each in a direction unrelated to its outline."""
    places = np.indices((24, 24, 8))
    fibres = np.zeros((24, 24, 8, 3, 3))
    for index in range(rng.integers(1, 4)):
        start, width = rng.integers(0, 12), rng.choice([4, 8, 12, 24])
        axis = np.eye(3)[rng.integers(3)] + rng.choice([0, 1]) * rng.standard_normal(3)
        inside = (places[rng.integers(2)] - start) % 24 < width
        fibres[inside, index] = axis / np.linalg.norm(axis)
    counts = fibres.any(axis=-1).sum(axis=-1)
    return Tissue(
        fibres / np.maximum(counts, 1)[..., None, None], 1.0 * (counts == 0), 0.0 * counts
    )


def sound_phantoms(seed: int) -> Iterator[tuple[str, phantoms.Phantom]]:
    tables = {
        "12 at 1000": signals.shelled_table({1000: 12}),
        "15 at 3000": signals.shelled_table({3000: 15}),
        "30 at 2000": signals.shelled_table({2000: 30}, 3),
        "60 at 3000": signals.shelled_table({3000: 60}),
        "3 shells": signals.shelled_table({300: 6, 1000: 20, 5000: 30}, 2),
        "no shells": signals.unshelled_table(40),
    }
    for (name, table), snr in itertools.product(tables.items(), (5, 20, 60, math.inf)):
        seed, label = seed + 1, f"{name}, SNR {snr}"
        options, rng = {"snr": snr, "seed": seed}, np.random.default_rng(seed)
        yield (
            f"curved, {label}",
            phantoms.bundle_phantom((24, 24, 10), table, air=True, bias=2, **options),
        )
        yield f"unrelated, {label}", phantoms.unrelated_phantom(200, table, **options)
        for _ in range(4):
            yield f"straight, {label}", phantoms.simulate(straight_bundles(rng), table, **options)

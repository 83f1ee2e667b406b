"""Lesions, lobes and cones on the simulated hemisphere."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier
from scipy import ndimage

from study import ours
from study.brain.anatomy import AFFINE, AXES, BINS, SHAPE, VOXELS, Anatomy, anatomy, unit
from study.brain.signal import signal, table, with_noise
from study.mrtrix import scratch
from study.records import ALL, OURS, Folders, Row, Scan
from study.simulated import RESPONSE_VOXELS
from study.subsets import sample, scatter_spots
from study.tracking.fods import peer_fod
from study.trials.density import densities

SMALL, ELSEWHERE = "6 mm, half glia", "elsewhere"
THINNED, ACROSS, HINDERED = "thinned tract", "tract across it", "10 mm, half hindered water"
SPOTS = {  # radius in voxels, share of the fibres lost, and what takes their place
    SMALL: (1.1, 0.5, "glia"),
    "10 mm, a quarter glia": (2.6, 0.25, "glia"),
    "10 mm, half glia": (2.6, 0.5, "glia"),
    "10 mm, three quarters glia": (2.6, 0.75, "glia"),
    "10 mm, half fluid": (2.6, 0.5, "fluid"),
}
RIGHT = {name: 1 - loss for name, (_, loss, _) in SPOTS.items()}
RIGHT |= {ELSEWHERE: 1, THINNED: 0.7, ACROSS: 1, HINDERED: 0.5}
"""The patient's true density over the control's."""
THIRDS = "narrowest third", "middle third", "widest third"

_DAMAGED = (
    *("CorticospinalTract", "CorticopontineTract", "ArcuateFasciculus"),
    *("CallosumBody", "CallosumLateral"),
)
_PEER_VOXELS = 800  # of a large group


@dataclass(frozen=True)
class Control:
    """A healthy subject under one protocol."""

    directions: int
    b: int
    seed: int

    def anatomy(self, folders: Folders) -> Anatomy:
        """The truth."""
        return anatomy(folders.data / "atlas", self.seed, folders.work)

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        made, rng = self.anatomy(folders), np.random.default_rng(self.seed)
        clean = signal(made, *table(self.directions, self.b))
        return {"scan": self._scan(made, with_noise(clean, rng), {ALL: made.white > 0.9})}

    def _scan(self, made: Anatomy, data: np.ndarray, groups: dict[str, np.ndarray]) -> Scan:
        pure = {"fibre": np.linalg.norm(made.peaks[:, 0], axis=1) > 0.95, "csf": made.csf > 0.99}
        tissues = {name: sample(at.reshape(SHAPE), RESPONSE_VOXELS) for name, at in pure.items()}
        groups = {name: at.reshape(SHAPE) for name, at in groups.items()}
        scheme = table(self.directions, self.b)
        return Scan(data, *scheme, AFFINE, groups, tissues, made.brain.reshape(SHAPE))


class Patients(Control):
    """A control, and patients: with `SPOTS`, with thinned tracts, and with hindered water."""

    def build(self, folders: Folders) -> dict[str, Scan]:
        """The condition's scans by name."""
        made, rng = self.anatomy(folders), np.random.default_rng(self.seed)
        scheme, white = table(self.directions, self.b), made.white > 0.95
        deep = ndimage.binary_erosion(white.reshape(SHAPE), iterations=2)
        distance, number = (array.ravel() for array in scatter_spots(deep, 40, 7, rng))
        groups = {
            name: (distance < radius) & (number % len(SPOTS) == index) & white
            for index, (name, (radius, _, _)) in enumerate(SPOTS.items())
        }
        groups[ELSEWHERE], groups[HINDERED] = (distance > 4) & white, groups["10 mm, half glia"]
        healthy = signal(made, *scheme)
        spots = sum(
            signal(made, *scheme, loss * groups[name], filler=filler) - healthy
            for name, (_, loss, filler) in SPOTS.items()
        )
        clean = {
            "control": healthy,
            "spotted": healthy + spots,
            THINNED: signal(made, *scheme, 1 - RIGHT[THINNED], _DAMAGED, "glia"),
            HINDERED: signal(made, *scheme, RIGHT[HINDERED] * groups[HINDERED], filler="hindered"),
        }
        return {name: self._scan(made, with_noise(s, rng), groups) for name, s in clean.items()}


@dataclass(frozen=True)
class Lesions:
    """A patient's density over the control's, with one response."""

    patients: Patients

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """A row for each place of `RIGHT`.

        ``ratio`` is of the fixels' densities and ``fod`` of the FOD's integral. ``scatter`` is a
        healthy voxel's coefficient of variation from scan to scan, in percent.
        """
        crossing, axes, lobes = _crossings(self.patients.anatomy(folders))
        groups = dict(scans["control"].groups)
        if method != OURS:
            groups[ELSEWHERE] = sample(groups[ELSEWHERE], _PEER_VOXELS)
            crossing, every = sample(crossing, _PEER_VOXELS), crossing
            axes, lobes = axes[crossing[every]], {n: v[crossing[every]] for n, v in lobes.items()}
        within = np.any([crossing, *groups.values()], axis=0)
        fits = dict(zip(scans, densities(list(scans.values()), method, within), strict=True))
        for name, at in groups.items():
            pair = fits["control"], fits.get(name, fits["spotted"])
            before, after = (np.linalg.norm(fixels[at], axis=-1).sum(1) for fixels, _ in pair)
            row = {"group": name, "ratio": after.sum() / before.sum()}
            row["fod"] = pair[1][1][at].sum() / pair[0][1][at].sum()
            if name == ELSEWHERE:
                row["scatter"] = 100 * np.std(before - after) / 2**0.5 / before.mean()
            yield row
        before, after = (_along(fits[name][0][crossing], axes) for name in ("control", THINNED))
        for name, chosen in lobes.items():
            yield {"group": name, "ratio": after[chosen].sum() / before[chosen].sum()}


def _crossings(made: Anatomy) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The voxels in which one true lobe belongs to the damaged tracts and another does not, their
    (n, 5, 3) true axes, and which of those are of each kind."""
    white = np.flatnonzero(made.white > 0.9)
    fibres, odf = made.fibres[white], made.odf[white]
    ill = sum(fibres[:, i * BINS : (i + 1) * BINS] for i in map(made.names.index, _DAMAGED))
    axes, large = unit(made.peaks[white]), np.linalg.norm(made.peaks[white], axis=-1) >= 0.25
    cones = [abs(axis @ AXES.T) > 0.9 for axis in axes.swapaxes(0, 1)]
    share = np.stack(
        [ill.multiply(cone).sum(1) / np.maximum(odf.multiply(cone).sum(1), 1e-9) for cone in cones],
        axis=1,
    )
    damaged, intact = large & (share > 0.9), large & (share < 0.05)
    both, crossing = damaged.any(1) & intact.any(1), np.zeros(SHAPE, bool)
    crossing.flat[white[both]] = True
    return crossing, axes[both], {THINNED: damaged[both], ACROSS: intact[both]}


def _along(fixels: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(n, t) the density of the (n, f, 3) fixels within 26 degrees of each of (n, t, 3) axes."""
    near = abs(np.einsum("vti,vfi->vtf", axes, unit(fixels))) > 0.9
    return np.einsum("vtf,vf->vt", near, np.linalg.norm(fixels, axis=-1))


@dataclass(frozen=True)
class Lobes:
    """The FOD in white matter against the true one, and whether our cones tell the error."""

    control: Control
    voxels: int = VOXELS
    """At most so many are scored."""

    def run(self, scans: dict[str, Scan], method: str, folders: Folders) -> Iterator[Row]:
        """A row of `score_lobes`, and for our method one for each third of the cones by width."""
        made, scan = self.control.anatomy(folders), scans["scan"]
        white = sample(scan.groups[ALL], self.voxels)
        made = replace(made, white=made.white * white.ravel())
        if method == OURS:
            result = ours.fit(scan)
            yield from score_cones(result.peaks[white], result.uncertainty[white], made)
        fod = result.fod if method == OURS else peer_fod(scan, method, white)
        with scratch(AFFINE) as mrtrix:
            files = mrtrix.write("fod.nii", fod), "fixels", "-mask", mrtrix.write("at.nii", white)
            mrtrix.run("fod2fixel", *files, "-afd", "afd.nii", "-nii", "-fmls_peak_value", 0.06)
            mrtrix.run("fixel2peaks", "fixels/afd.nii", "lobes.nii", "-number", 4)
            lobes = mrtrix.read("lobes.nii")[white].reshape(-1, 4, 3)
        size = np.linalg.norm(lobes, axis=-1)
        lobes[size < 0.2 * size.max(1, keepdims=True)] = 0
        cosines = np.sum(unit(fod[white][:, 1:45]) * unit(_true_fod(made)[:, 1:]), axis=1)
        yield {"correlation": cosines.mean()} | score_lobes(lobes, made)


def _true_fod(made: Anatomy) -> np.ndarray:
    """(white voxels, 45) the true density, blurred just enough for harmonics of degree 8."""
    watson = np.exp(12 * ((AXES @ AXES.T) ** 2 - 1))
    basis = real_sh_tournier(8, *cart2sphere(*AXES.T)[1:], legacy=False)[0]
    return made.odf[made.white > 0.9] @ (watson / watson.sum(1, keepdims=True) @ basis)


def score_lobes(found: np.ndarray, made: Anatomy) -> Row:
    """Scores of (white voxels, f, 3) lobes. Each belongs to the true lobe nearest to it.

    ``small`` and ``narrow`` are the percent of true lobes found within 20 degrees: those that fill
    0.2 to 0.3 of a voxel, and those 45 to 60 degrees from its largest. ``false`` counts, in 100
    voxels, the lobes with under 3% of the voxel's volume in fibre within 20 degrees of them.
    ``angle`` is the median error of the largest.
    """
    white = made.white > 0.9
    true, found, odf = made.peaks[white], unit(found), made.odf[white]
    size = np.linalg.norm(true, axis=-1)
    cosine = abs(np.einsum("vti,vfi->vtf", unit(true), found)) * (size >= 0.05)[..., None]
    angles = _degrees(np.where(cosine == cosine.max(1, keepdims=True), cosine, 0).max(2))
    near = (abs(lobe @ AXES.T) > 0.94 for lobe in found.swapaxes(0, 1))
    support = np.stack([odf.multiply(cone).sum(1) for cone in near], 1)
    apart = _degrees(abs(np.sum(unit(true) * unit(true[:, :1]), axis=-1)))
    return {
        "small": 100 * np.mean(angles[(size >= 0.2) & (size < 0.3)] < 20),
        "narrow": 100 * np.mean(angles[(size >= 0.2) & (apart > 45) & (apart <= 60)] < 20),
        "false": 100 * np.sum(found.any(-1) & (support < 0.03), axis=1).mean(),
        "angle": np.median(angles[:, 0]),
    }


def score_cones(peaks: np.ndarray, cones: np.ndarray, made: Anatomy) -> Iterator[Row]:
    """For white matter's peaks, whose error is their angle to the nearest true lobe."""
    cosines = np.einsum("vfi,vti->vft", unit(peaks), unit(made.peaks[made.white > 0.9]))
    error, cone = _degrees(abs(cosines).max(2))[peaks.any(2)], cones[peaks.any(2)]
    for name, third in zip(THIRDS, np.array_split(np.argsort(cone, kind="stable"), 3), strict=True):
        yield {
            "group": name,
            "coverage": 100 * np.mean(error[third] <= cone[third]),
            "cone": np.median(cone[third]),
            "angle": np.median(error[third]),
        }


def _degrees(cosines: np.ndarray) -> np.ndarray:
    return np.degrees(np.arccos(cosines.clip(0, 1)))

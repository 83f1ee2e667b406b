"""Plant slips in real scans, and count what the checks catch and what they invent.

    python -m study.slips caught     # each slip at several sizes in each scan
    python -m study.slips clean      # false alarms on the scans as they are, and on phantoms
    python -m study.slips mended     # mended fits against those with the volume removed by hand

Each prints a Markdown table for ``docs/checks.md``.
"""

import argparse
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np

from pydra_fodl0 import Settings, fit
from pydra_fodl0.evaluation import phantoms, signals
from pydra_fodl0.evaluation.tissue import Tissue
from pydra_fodl0.io.read.arrays import prepare_scan
from pydra_fodl0.io.read.gradients import frame_axes
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.quality.audit import Audit, audit_series
from pydra_fodl0.quality.sample import Sample, draw_sample


@dataclass(frozen=True, eq=False)
class Series:
    """Values of any leading shape, with the volumes last, and their world-frame table."""

    values: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    slices: np.ndarray
    """The slice of each voxel."""

    @property
    def weighted(self) -> np.ndarray:
        return self.bvals > 50

    def pick(self, rng: np.random.Generator, count: int = 1) -> list[int]:
        return sorted(rng.choice(np.flatnonzero(self.weighted), count, replace=False).tolist())

    def take(self, volumes: np.ndarray, rows: np.ndarray | None = None) -> "Series":
        rows = volumes if rows is None else rows
        return Series(self.values[..., volumes], self.bvals[rows], self.bvecs[rows], self.slices)

    def times(self, factors: np.ndarray) -> "Series":
        return replace(self, values=self.values * factors.astype(np.float32))


Planted = tuple[Series, Callable[[Audit], bool]]
"""A spoilt series, and whether an audit of it found just that."""


def _only(audit: Audit, volumes: list[int]) -> bool:
    """Whether these volumes are to be left out, and no others."""
    found = np.flatnonzero(audit.bad).tolist()
    return found == volumes and audit.repair is not None and not audit.table_is_wrong


def scaled_volumes(
    series: Series, size: float, rng: np.random.Generator, count: int = 1
) -> Planted:
    volumes = series.pick(rng, count)
    factors = np.where(np.isin(np.arange(len(series.bvals)), volumes), 1 + size, 1)
    return series.times(factors), lambda audit: _only(audit, volumes)


def dropped_slices(series: Series, size: float, rng: np.random.Generator) -> Planted:
    """Three, each in another volume, and in a slice that has a quarter of the fullest's voxels."""
    sizes = np.bincount(series.slices.ravel())
    slices = rng.choice(np.flatnonzero(sizes > sizes.max() / 4), 3).tolist()
    places = [list(place) for place in zip(series.pick(rng, 3), slices, strict=True)]
    values = series.values.copy()
    for volume, index in places:
        values[series.slices == index, volume] *= 1 + size

    def is_caught(audit: Audit) -> bool:
        whole = [volume for volume, _ in places if audit.bad[volume]]
        rest = [place for place in places if place[0] not in whole]
        return _only(audit, whole) and np.argwhere(audit.dropped).tolist() == rest

    return replace(series, values=values), is_caught


def unweighted_as_weighted(series: Series, _: float, rng: np.random.Generator) -> Planted:
    [volume], volumes = series.pick(rng), np.arange(len(series.bvals))
    spoilt = series.take(np.where(volumes == volume, series.bvals.argmin(), volumes), volumes)
    return spoilt, lambda audit: _only(audit, [volume]) and audit.mislabelled[volume]


def weighted_as_unweighted(series: Series, _: float, rng: np.random.Generator) -> Planted:
    [volume], volumes = series.pick(rng), np.arange(len(series.bvals))
    spoilt = series.take(volumes, np.where(volumes == volume, series.bvals.argmin(), volumes))
    return spoilt, lambda audit: _only(audit, [volume])


def _with_gains(series: Series, gains: np.ndarray) -> Planted:
    """Caught if scaling takes out at least two thirds of the gains' spread."""

    def is_caught(audit: Audit) -> bool:
        return (
            _only(audit, [])
            and np.std(np.log(audit.levels.gains / gains)) < np.log(gains).std() / 3
        )

    return series.times(gains), is_caught


def gain_step(series: Series, size: float, rng: np.random.Generator) -> Planted:
    """A second run, from the middle half on, that starts with a copy of an unweighted volume."""
    count = len(series.bvals)
    start = rng.integers(count // 4 + 1, 3 * count // 4)
    joined = series.take(np.insert(np.arange(count), start, series.bvals.argmin()))
    return _with_gains(joined, np.where(np.arange(count + 1) < start, 1, 1 + size))


def drift(series: Series, size: float, rng: np.random.Generator) -> Planted:
    """With a copy of an unweighted volume at each end that has none."""
    ends = [[series.bvals.argmin()] * int(series.weighted[end]) for end in (0, -1)]
    series = series.take(np.array([*ends[0], *range(len(series.bvals)), *ends[1]]))
    return _with_gains(series, 1 + size * np.linspace(0, 1, len(series.bvals)) ** rng.uniform(1, 2))


def out_of_step(series: Series, size: float, rng: np.random.Generator) -> Planted:
    """A volume is removed, but the last row, so that a share `size` of the volumes slips."""
    count = len(series.bvals)
    volume = int(np.clip(round((1 - size) * count) + rng.integers(-1, 2), 1, count - 4))
    spoilt = series.take(np.delete(np.arange(count), volume), np.arange(count - 1))
    return spoilt, lambda audit: audit.slip is not None and abs(audit.slip.first - volume) <= 1


def shuffled(series: Series, _: float, rng: np.random.Generator) -> Planted:
    """The directions, but not the b-values."""
    bvecs = series.bvecs.copy()
    bvecs[series.weighted] = rng.permutation(bvecs[series.weighted])
    return replace(series, bvecs=bvecs), lambda audit: audit.table_is_wrong


SLIPS: dict[str, tuple[Callable[..., Planted], tuple[float, ...]]] = {
    "Dark volume": (scaled_volumes, (-0.8, -0.3, -0.15, -0.1, -0.05)),
    "Three dark volumes": (lambda *given: scaled_volumes(*given, count=3), (-0.5,)),
    "Bright volume": (scaled_volumes, (1.0, 0.3, 0.15)),
    "Three dropped slices": (dropped_slices, (-0.9, -0.5, -0.3, -0.2)),
    "b=0 listed as weighted": (unweighted_as_weighted, (0,)),
    "Weighted listed as b=0": (weighted_as_unweighted, (0,)),
    "Gain step": (gain_step, (1.0, -0.5, 0.25, 0.1, 0.05)),
    "Drift": (drift, (-0.3, -0.15, -0.1)),
    "Table out of step": (out_of_step, (0.85, 0.5, 0.25)),
    "Shuffled directions": (shuffled, (0,)),
}


def real_scans(data: Path) -> Iterator[tuple[str, Series, np.ndarray]]:
    """Each scan's name, series and affine."""
    for table in sorted(data.glob("*/*.bval")):
        if (path := table.with_suffix(".nii.gz")).exists():
            image = nib.load(path)
            bvecs = np.loadtxt(table.with_suffix(".bvec")).T @ frame_axes(image.affine, "fsl").T
            values = image.get_fdata(dtype="f4")
            series = Series(values, np.loadtxt(table), bvecs, np.indices(values.shape[:3])[2])
            yield f"{table.parent.name}/{table.stem}", series, image.affine


def _sample(series: Series, affine: np.ndarray) -> Sample:
    mask = prepare_scan(series.values, series.bvals, series.bvecs, affine=affine, frame="world")[
        0
    ].mask
    means = (
        series.values.mean(axis=3, where=which) for which in (~series.weighted, series.weighted)
    )
    return draw_sample(
        *means, mask, series.values.reshape(mask.size, -1, order="F").__getitem__, len(series.bvals)
    )


def count_caught(data: Path, seed: int, repeats: int) -> None:
    """Slips are planted in the voxels that the checks sample from the sound scan."""
    caught: dict[tuple[str, float], dict[str, list[bool]]] = {}
    for name, whole, affine in real_scans(data):
        sample, rng = _sample(whole, affine), np.random.default_rng(seed)
        series = Series(sample.values, whole.bvals, whole.bvecs, sample.positions[:, 2])
        for title, (plant, sizes) in SLIPS.items():
            for size, _ in itertools.product(sizes, range(repeats)):
                spoilt, is_caught = plant(series, size, rng)
                scheme = Scheme(spoilt.bvals[spoilt.weighted], spoilt.bvecs[spoilt.weighted])
                spacing = np.linalg.norm(affine[:3, :3], axis=0)
                audit = audit_series(
                    replace(sample, values=spoilt.values), scheme, spoilt.weighted, spacing
                )
                caught.setdefault((title, size), {}).setdefault(name, []).append(is_caught(audit))
    print("| Slip | Size | Whole brains | Other scans | Missed in |\n|---|---|---|---|---|")
    for (title, size), scans in caught.items():
        groups = [
            np.ravel([scans[n] for n in scans if n.startswith("brain") == b]) for b in (True, False)
        ]
        counts = " | ".join(f"{group.sum()} of {group.size}" for group in groups)
        missed = ", ".join(dict.fromkeys(n.split("/")[0] for n in scans if not all(scans[n])))
        print(f"| {title} | {f'{size:+.0%}' if size else ''} | {counts} | {missed} |")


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


def count_false_alarms(data: Path, seed: int, _: int) -> None:
    """Through the whole reader, with the automatic mask and the check of the axes."""
    real = ((n, s.values, s.bvals, s.bvecs, affine) for n, s, affine in real_scans(data))
    made = ((n, p.data, p.bvals, p.bvecs, p.affine) for n, p in sound_phantoms(seed))
    print("| Scans | Checked | False alarms |\n|---|---|---|")
    for title, scans in (("Public", real), ("Simulated", made)):
        notes = [(n, prepare_scan(*arrays, affine=a, frame="world")[1]) for n, *arrays, a in scans]
        alarms = [f"{f['code']} ({name})" for name, found in notes for f in found["findings"]]
        print(f"| {title} | {len(notes)} | {'; '.join(alarms) or 'None'} |")


def _lost(peaks: np.ndarray, reference: np.ndarray) -> float:
    """The share of white matter with no peak within 20 degrees of the reference's first."""
    white = np.linalg.norm(reference[..., 0, :], axis=-1) > 0.5
    found, first = peaks[white], reference[white][:, :1]
    lengths = np.linalg.norm(found, axis=-1) * np.linalg.norm(first, axis=-1)
    near = np.abs(np.sum(found * first, axis=-1)) > np.cos(np.radians(20)) * lengths
    return float(1 - near.any(axis=1).mean())


def compare_mended(data: Path, seed: int, _: int) -> None:
    """White matter lost, against the sound scan's fit, in eight central slices of two brains."""
    print("| Scan | Slip | Not mended | Mended | Removed by hand |\n|---|---|---|---|---|")
    for name, whole, affine in real_scans(data):
        if not name.startswith(("brain_12dir", "brain_lps")):
            continue
        kept = whole.weighted | (np.arange(len(whole.bvals)) == 0)  # one unweighted volume
        middle = np.s_[:, :, whole.values.shape[2] // 2 - 4 : whole.values.shape[2] // 2 + 4]
        series = replace(whole, values=whole.values[middle], slices=whole.slices[middle]).take(kept)

        def peaks(scan: Series, mend: bool = False, affine: np.ndarray = affine) -> np.ndarray:
            arrays, settings = (scan.values, scan.bvals, scan.bvecs), Settings(mend=mend)
            return fit(*arrays, affine=affine, frame="world", settings=settings, threads=1).peaks

        sound = peaks(series)
        for title in ("Dark volume", "b=0 listed as weighted", "Three dropped slices", "Gain step"):
            plant, sizes = SLIPS[title]
            spoilt = plant(series, sizes[0], np.random.default_rng(seed))[0]
            fits = [peaks(spoilt), peaks(spoilt, mend=True)]
            if plant is not gain_step:
                fits.append(
                    peaks(series.take((spoilt.values == series.values).all(axis=(0, 1, 2))))
                )
            print(f"| {name} | {title} | {' | '.join(f'{_lost(p, sound):.1%}' for p in fits)} |")


def main() -> None:
    parts = {"caught": count_caught, "clean": count_false_alarms, "mended": compare_mended}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seed", type=int, default=3000, help="tune on those under 1000")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    parts[args.part](args.data, args.seed, args.repeats)


if __name__ == "__main__":
    main()

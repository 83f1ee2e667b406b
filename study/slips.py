"""Plant slips in real scans, and count what the checks catch and what they invent.

    python -m study.slips caught    # slips of several sizes; those that pass unnamed are fitted
    python -m study.slips angles    # the angle that is given for a turned table
    python -m study.slips blank     # fits with blank volumes, against fits without those volumes
    python -m study.slips masks     # white matter that the mask keeps in newborns and patients
    python -m study.slips sound     # false alarms in sound scans, their crops, and phantoms
    python -m study.slips time      # CPU time of reading, masking and checking the largest brain

Each prints a Markdown table for ``docs/checks.md``. Fibres are lost where white matter has no peak
within 20 degrees of the sound scan's first.
"""

import argparse
import itertools
import subprocess
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from pydra_fodl0 import InputError, Settings, fit
from pydra_fodl0.findings import INFO, SERIOUS, findings_of
from pydra_fodl0.io.read.arrays import prepare_scan
from pydra_fodl0.model.signal.tensor import fractional_anisotropy, mean_diffusivity
from pydra_fodl0.model.signal.voxels import Voxels, scatter
from study import planting
from study.planting import Random, Series

Scans = Iterator[tuple[str, Series, Random]]
MOST_LOST = 0.15


def is_brain(name: str) -> bool:
    return name.startswith(("brain", "rescans"))


def check(series: Series, mask: np.ndarray | None = None) -> tuple[Voxels, dict]:
    arrays = series.values, series.bvals, series.bvecs
    return prepare_scan(*arrays, affine=series.affine, frame="world", mask=mask)


def said(notes: dict) -> set[tuple[str, str]]:
    """Each finding's code and message, for those that a user is asked to look at."""
    return {(one.code, one.message) for one in findings_of(notes) if one.severity != INFO}


def peaks(series: Series, mend: bool = True) -> np.ndarray:
    arrays, options = (series.values, series.bvals, series.bvecs), {"frame": "world", "threads": 1}
    return fit(
        *arrays, affine=series.affine, mask=series.brain, settings=Settings(mend=mend), **options
    ).peaks


def lost(found: np.ndarray, sound: np.ndarray, where: np.ndarray | bool = True) -> float:
    white = (np.linalg.norm(sound[..., 0, :], axis=-1) > 0.5) & where
    found, first = found[white], sound[white][:, :1]
    lengths = np.linalg.norm(found, axis=-1) * np.linalg.norm(first, axis=-1)
    near = np.abs(np.sum(found * first, axis=-1)) > np.cos(np.radians(20)) * lengths
    return float(1 - near.any(axis=1).mean())


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def head(*titles: str) -> None:
    row(*titles)
    print("|---" * len(titles) + "|")


def count_caught(scans: Scans, slips: str) -> None:
    """A slip is named if it draws a finding that the sound scan does not, or a refusal."""
    tally, harm = Counter(), defaultdict(list)
    for name, series, rng in scans:
        usual, sound = check(series, series.brain)[1], cache(partial(peaks, series))
        for title, (plant, sizes) in planting.SLIPS.items():
            for size in sizes if slips.lower() in title.lower() else ():
                spoilt = plant(series, size, rng)
                try:
                    codes = _new_codes(check(spoilt, series.brain)[1], usual)
                except InputError:
                    codes = ["refused"]
                loss = 0 if codes else lost(peaks(spoilt), sound())
                print(name, title, size, codes or f"unnamed, loses {loss:.0%}", file=sys.stderr)
                tally[title, size, is_brain(name), bool(codes)] += 1
                harm[title, size] += [f"{name} {loss:.0%}"] if loss > MOST_LOST else []
    head("Slip", "Size", "Named in brains", "In other scans", "Unnamed, and loses over 15%")
    for key, missed in harm.items():
        counts = ([tally[*key, kind, named] for named in (True, False)] for kind in (True, False))
        shares = (f"{pair[0]} of {sum(pair)}" for pair in counts)
        row(key[0], f"{key[1]:g}" if key[1] else "", *shares, ", ".join(missed))


def _new_codes(notes: dict, usual: dict) -> list[str]:
    """A code that the sound scan has too counts only if a third more is now left out."""
    known = {code for code, _ in said(usual)}
    has_grown = notes["missing"]["share"] > 4 / 3 * usual["missing"]["share"]
    return sorted(code for code, _ in said(notes) - said(usual) if has_grown or code not in known)


def measure_angles(scans: Scans, repeats: int) -> None:
    found = defaultdict(list)
    for name, series, rng in scans:
        for angle, _ in itertools.product((15, 20, 30) if is_brain(name) else (), range(repeats)):
            notes = check(planting.turned(series, angle, rng), series.brain)[1]
            kinds = [one.severity for one in findings_of(notes) if one.code == "table-rotated"]
            given = [run["angle"] for run in notes["table_rotation"]] or [np.inf]
            found[angle].append((bool(kinds), SERIOUS in kinds, abs(given[0] - angle)))
    head("Turned by", "Tables", "Named", "Serious", "Median error", "Largest error")
    for angle, results in found.items():
        named, serious, errors = zip(*results, strict=True)
        sizes = f"{np.median(errors):.1f}°", f"{max(errors):.1f}°"
        row(f"{angle}°", len(named), sum(named), sum(serious), *sizes)


def compare_blank(scans: Scans) -> None:
    """A quarter of the weighted volumes is zero in a third of the brain, which is scored."""
    head("Scan", "Not repaired", "Repaired", "Without those volumes")
    for name, series, rng in scans:
        spoilt, sound = planting.blank_volumes(series, 0.25, rng, part=1 / 3), peaks(series)
        is_changed = spoilt.values != series.values
        by_hand = series.take(np.flatnonzero(~is_changed.any(axis=(0, 1, 2))))
        fits = peaks(spoilt, mend=False), peaks(spoilt), peaks(by_hand)
        row(name, *(f"{lost(one, sound, is_changed.any(axis=3)):.1%}" for one in fits))


def patients(series: Series, rng: Random) -> Iterator[tuple[str, Series, np.ndarray]]:
    """Each disease, its scan, and the white matter or the lesion that the mask must keep."""
    voxels = check(series)[0]
    fa, md = (
        scatter(f(voxels.tensors), voxels.mask) for f in (fractional_anisotropy, mean_diffusivity)
    )
    inner = ndimage.binary_erosion(series.brain, border_value=1)
    tissue = series.brain & (md < 1.4 * np.median(md[series.brain]))
    fa = ndimage.gaussian_filter(fa * inner, 2 / series.spacing)
    white = tissue & inner & (fa > np.median(fa[tissue]))
    for rate in (1.5e-3, 1.9e-3):
        rates = np.where(white, rate, 1.15e-3)
        infant = planting.diseased(series, 0.95 * tissue, 1.5, rates, rng)
        yield f"Newborn, white matter at {rate:g} mm²/s", infant, white
    surface = np.argwhere(inner & ~ndimage.binary_erosion(inner, iterations=2, border_value=1))
    for title, size, brightness, rate in (
        ("Oedema in 10% of the brain", 0.1, 2.0, 1.6e-3),
        ("Oedema in 30% of the brain", 0.3, 2.5, 2.0e-3),
        ("Bright tumour or infarct, 15%", 0.15, 2.0, 0.45e-3),
        ("Dark tumour, 5%", 0.05, 0.5, 0.8e-3),
    ):
        share = np.clip(5 * (1.1 - series.ball(size, rng.choice(surface))), 0, 1) * series.brain
        yield title, planting.diseased(series, 0.9 * share, brightness, rate, rng), white


def measure_masks(scans: Scans) -> None:
    kept = defaultdict(list)
    for name, series, rng in scans:
        for title, patient, white in patients(series, rng) if is_brain(name) else ():
            stripped = patient.times(0, where=~ndimage.binary_dilation(series.brain))
            for kind, scan in (("raw", patient), ("stripped", stripped)):
                voxels, notes = check(scan)
                kept[title, kind].append(voxels.mask[white].mean())
                codes = [(one.code, one.severity) for one in findings_of(notes)]
                print(name, title, kind, f"{kept[title, kind][-1]:.1%}", codes, file=sys.stderr)
    head("White matter kept", "Scans", "Median", "Least")
    for (title, kind), shares in kept.items():
        row(f"{title}, {kind}", len(shares), f"{np.median(shares):.1%}", f"{min(shares):.1%}")


def parts_of(series: Series, rng: Random) -> Iterator[tuple[str, Series, np.ndarray | None]]:
    """Crops, slabs and other masks of a brain, each with its kind."""
    brain, places = series.brain, np.argwhere(series.brain)
    for kind, reach in (("Crops", 6), ("Crops", 10), ("Crops", 16), ("Slabs", 1), ("Slabs", 4)):
        centre, axis = rng.choice(places), 2 if reach == 1 else rng.integers(3)
        box = tuple(
            slice(max(at - reach, 0), at + reach + 1) if kind == "Crops" or a == axis else np.s_[:]
            for a, at in enumerate(centre)
        )
        yield kind, replace(series, values=series.values[box]), rng.choice([None, 1]) and brain[box]
    voxels = check(series, brain)[0]
    axis = rng.integers(3)
    for mask in (
        brain & (np.indices(brain.shape)[axis] < np.median(places[:, axis])),
        brain & (series.ball(0.05, rng.choice(places)) < 1),
        scatter(fractional_anisotropy(voxels.tensors) > 0.3, voxels.mask),
        ndimage.binary_dilation(brain, iterations=3),
        np.ones_like(brain),
    ):
        yield "Other masks", series, mask


def count_false_alarms(scans: Scans, seed: int) -> None:
    def cases() -> Iterator[tuple[str, str, Series, np.ndarray | None]]:
        for name, series, rng in scans:
            yield name, "Whole brains" if is_brain(name) else "Other public scans", series, None
            yield from ((name, *part) for part in (parts_of(series, rng) if is_brain(name) else ()))
        for name, made in planting.sound_phantoms(seed):
            yield name, "Simulated", Series(made.data, made.bvals, made.bvecs, made.affine), None

    tally = defaultdict(Counter)
    for name, kind, series, mask in cases():
        found = [one for one in findings_of(check(series, mask)[1]) if one.severity != INFO]
        tally[kind].update(["all", *(SERIOUS if f.severity == SERIOUS else f.code for f in found)])
        if found:
            print(name, kind, [(one.code, one.severity) for one in found], file=sys.stderr)
    head("Sound scans", "Checked", "Serious findings", "Warnings")
    for kind, counts in tally.items():
        total, serious = counts.pop("all"), counts.pop(SERIOUS, 0)
        row(kind, total, serious, ", ".join(f"{n} `{code}`" for code, n in counts.items()))


_TIMED = """
import sys, tempfile, time
from pathlib import Path
import pydra_fodl0.api
from pydra_fodl0.stages.scan import make_mask, read_scan, select_voxels
with tempfile.TemporaryDirectory() as work:
    scan, start = read_scan(Path(sys.argv[1]), Path(work)), time.process_time()
    select_voxels(scan, make_mask(scan, Path(work)), Path(work))
    print(time.process_time() - start)
"""


def measure_time(data: Path, others: list[Path]) -> None:
    """In new processes, which pay for imports as a fit does. `others` are other source trees."""
    trees, times = [Path.cwd(), *others], defaultdict(list)
    for _, tree in itertools.product(range(5), trees):
        command = [sys.executable, "-c", _TIMED, data.resolve() / "brain_64dir/dwi.nii.gz"]
        times[tree].append(float(subprocess.check_output(command, cwd=tree)))
    head("Source", "Median CPU time", "Least")
    for tree, seconds in times.items():
        row(tree, f"{np.median(seconds):.2f} s", f"{min(seconds):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=("caught", "angles", "blank", "masks", "sound", "time"))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--scans", nargs="+", default=[""], help="only those with such a name")
    parser.add_argument("--slips", default="", help="only those with this in their title")
    parser.add_argument("--seed", type=int, default=3000, help="tune on those under 1000")
    parser.add_argument("--repeats", type=int, default=2, help="axes for each angle")
    parser.add_argument("--against", type=Path, nargs="*", default=[], help="trees to time too")
    args = parser.parse_args()

    def scans() -> Scans:
        for number, (name, table) in enumerate(planting.real_scans(args.data)):
            if any(part in name for part in args.scans):
                series, rng = Series.load(table), np.random.default_rng([args.seed, number])
                yield name, replace(series, brain=check(series)[0].mask), rng

    {
        "caught": lambda: count_caught(scans(), args.slips),
        "angles": lambda: measure_angles(scans(), args.repeats),
        "blank": lambda: compare_blank(scans()),
        "masks": lambda: measure_masks(scans()),
        "sound": lambda: count_false_alarms(scans(), args.seed),
        "time": lambda: measure_time(args.data, args.against),
    }[args.part]()


if __name__ == "__main__":
    main()

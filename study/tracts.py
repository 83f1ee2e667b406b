"""``python -m study.tracts WORK``: the figures of docs/tracts.md, through the command itself."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import orientations
from scipy.spatial.transform import Rotation

from pydra_fodl0.bids.participants import read_rows
from pydra_fodl0.tracts.grid import Grid, transform
from pydra_fodl0.tracts.norms import flag_limits, z_scores
from study.brain import anatomy, signal
from study.pages.tables import fill_page, markdown

_ROOT = Path(__file__).resolve().parents[1]
_SEED = 1000
_LARGE = 80  # streamlines
_CST = "ProjectionBrainstem_CorticospinalTract"
_PROJECTION = (
    *("CorticospinalTract", "CorticobulbarTract", "CorticopontineTract"),
    *("CorticostriatalTract", "ThalamicRadiation"),
)
_SHOWN = {
    "Corticospinal tract": _CST + "L",
    "Arcuate": "Association_ArcuateFasciculusL",
    "Body of the callosum": "Commissure_CorpusCallosum_Body",
}
Rows = Iterator[Sequence[str]]


def _run(*words: object) -> tuple[int, float, float]:
    """Run the command. Gives its status, its CPU-seconds and its peak memory in GB."""
    command = [sys.executable, "-m", "pydra_fodl0", *map(str, words)]
    process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def _column(out: Path, key: str) -> dict[str, float]:
    rows = read_rows(out / "tracts.tsv")
    return {row["tract"]: float(row[key].replace("n/a", "nan")) for row in rows}


def _ratios(patient: Path, control: Path, key: str) -> dict[str, float]:
    before = _column(control, key)
    return {name: value / before[name] for name, value in _column(patient, key).items()}


def _points(out: Path, name: str) -> np.ndarray:
    return nib.streamlines.load(f"{out}/tracts_bundles/{name}.tck").streamlines.get_data()


class Trials:
    """Each table's rows, headings first. Results in `work` are kept: empty it after a change."""

    def __init__(self, data: Path, work: Path, nprocs: int) -> None:
        self.data, self.work, self.nprocs = data, work, nprocs
        self.atlas = ("--atlas", data / "atlas", "--template", data / "atlas/white.nii.gz")
        self.scans = sorted((data / "rescans/20dir").glob("scan*.nii.gz"))
        self.image = nib.load(self.scans[0])
        self.table = np.loadtxt(self.scans[0].with_name("scan0.bval")), self._world_vectors()

    def _world_vectors(self) -> np.ndarray:
        """By FSL's rule, the vectors of an image stored as LAS are in its voxel frame."""
        axes = self.image.affine[:3, :3] / self.image.header.get_zooms()[:3]
        return np.loadtxt(self.scans[0].with_name("scan0.bvec")).T @ axes.T

    def measured(self, name: str, dwi: Path, *options: object, atlas: Sequence = ()) -> Path:
        out, cores = self.work / name, ("--nprocs", self.nprocs)
        if (
            not (out / "fit.json").exists()
            and _run("fit", dwi, out, "--no-report", *cores, *options)[0]
        ):
            raise RuntimeError(f"{dwi} could not be fitted")
        if not (out / "tracts.tsv").exists():
            _run("tracts", out, *(atlas or self.atlas), *cores)
        return out

    def simulated(self, name: str, image: nib.Nifti1Image, table: tuple, *options: object) -> Path:
        """Of an image with b-values and world-frame vectors."""
        dwi, grad = self.work / f"{name}.nii", self.work / f"{name}.b"
        nib.save(image, dwi)
        np.savetxt(grad, np.c_[table[1], table[0]])
        return self.measured(name, dwi, "--grad", grad, *options)

    @cached_property
    def first(self) -> Path:
        return self.measured("scan0", self.scans[0])

    @cached_property
    def large(self) -> list[str]:
        return [name for name, n in _column(self.first, "streamlines").items() if n >= _LARGE]

    @cached_property
    def like_first(self) -> tuple[object, ...]:
        return "--response", self.first / "response.json"

    def rescans(self) -> Rows:
        yield "Response", "Density", "FA", "MD", "Median agreement"
        for title, name, options in (
            ("One for all", "shared", self.like_first),
            ("Each scan's own", "scan", ()),
        ):
            others = (self.measured(f"{name}{i}", self.scans[i], *options) for i in range(1, 5))
            outs = [self.first, *others]

            def matrix(key: str, outs: list[Path] = outs) -> np.ndarray:
                return np.array([[*map(_column(out, key).get, self.large)] for out in outs])

            cells = []
            for values in map(matrix, ("density", "fa", "md")):
                variation = 100 * np.nanstd(values, axis=0, ddof=1) / np.nanmean(values, axis=0)
                cells.append("{:.1f}%, {:.1f}%".format(*np.percentile(variation, [50, 90])))
            yield title, *cells, f"{np.nanmedian(matrix('agreement')):.2f}"

    def phantom(self) -> Rows:
        made = anatomy.anatomy(self.data / "atlas", _SEED, self.work)
        mask, rng = self.work / "brain.nii", np.random.default_rng(_SEED)
        nib.save(nib.Nifti1Image(np.uint8(made.brain).reshape(anatomy.SHAPE), anatomy.AFFINE), mask)
        yield "Protocol", "Measure", *_SHOWN
        for directions, b in ((30, 1000), (20, 2000)):
            table, outs = signal.table(directions, b), []
            for loss in (0, 0.3):
                clean = signal.signal(made, *table, loss, _PROJECTION, "glia")
                image = nib.Nifti1Image(signal.with_noise(clean, rng), anatomy.AFFINE)
                shared = ("--response", outs[0] / "response.json") if outs else ()
                outs.append(
                    self.simulated(f"phantom_{b}_{loss}", image, table, "--mask", mask, *shared)
                )
            for title, key in (("Density", "density"), ("FA", "fa")):
                ratios = _ratios(outs[1], outs[0], key)
                yield (
                    f"{directions} at b={b}",
                    title,
                    *(f"{ratios[n]:.2f}" for n in _SHOWN.values()),
                )

    def _damaged(self, loss: np.ndarray) -> np.ndarray:
        """The first scan, with a share of each voxel replaced by a grey voxel of its own."""
        data = self.image.get_fdata(dtype=np.float32).copy()
        fa, md, mask = (
            nib.load(self.first / f"{n}.nii.gz").get_fdata() for n in ("fa", "md", "mask")
        )
        grey = data[(mask > 0) & (fa < 0.15) & (md < np.percentile(md[mask > 0], 60))]
        where, weighted = (loss > 0) & (mask > 0), self.table[0] > 100
        donors = np.random.default_rng(_SEED).choice(grey, np.count_nonzero(where))
        donors[:, weighted] = np.random.default_rng(_SEED).permuted(donors[:, weighted], axis=1)
        donors *= data[where][:, ~weighted].mean(1, keepdims=True) / donors[:, ~weighted].mean(
            1, keepdims=True
        )
        data[where] += loss[where][:, None] * (donors - data[where])
        return data

    def planted(self) -> Rows:
        grid = Grid(self.image.shape[:3], self.image.affine)
        points = _points(self.first, _CST + "L")
        points = points[points[:, 2] > np.percentile(points[:, 2], 30)]  # below, the sides touch
        points = points[points[:, 2] < grid.centres()[..., 2].max()]
        inside = grid.smooth(grid.count(points, np.ones((len(points), 1)))[..., 0], 2) > 0.1
        image = nib.Nifti1Image(self._damaged(0.4 * inside), self.image.affine)
        right = [name for name in self.large if name.endswith("R") or "R_" in name]
        yield (
            "Stored as",
            "Measure",
            "Left corticospinal",
            "Right corticospinal",
            "All right tracts",
        )
        for codes in ("LAS", "RAS", "LPS", "PIL"):
            change = orientations.ornt_transform(
                orientations.io_orientation(image.affine), orientations.axcodes2ornt(codes)
            )
            out = self.simulated(
                f"planted_{codes}", image.as_reoriented(change), self.table, *self.like_first
            )
            for title, key in (("Density", "density"), ("FA", "fa"))[: 1 + (codes == "LAS")]:
                ratios = _ratios(out, self.first, key)
                others = [ratios[name] for name in right]
                span = f"{np.nanmin(others):.2f} to {np.nanmax(others):.2f}"
                yield codes, title, *(f"{ratios[_CST + side]:.2f}" for side in "LR"), span

    def hard_cases(self) -> Rows:
        """Changes to the first scan, after which its tracts should lie where they did."""
        affine, data = self.image.affine, self.image.get_fdata(dtype=np.float32)
        bvals, bvecs = self.table
        centre = np.median(_points(self.first, "Association_SuperiorLongitudinalFasciculusL_2"), 0)
        ball = np.linalg.norm(Grid(data.shape[:3], affine).centres() - centre, axis=-1) < 30
        turn = np.eye(4)
        turn[:3, :3] = Rotation.from_euler("xyz", [50, 30, -40], degrees=True).as_matrix()
        mirror, same = np.diag([-1.0, 1, 1, 1]), np.eye(4)
        slab = self.image.slicer[:, :, 15:25]
        cases = {
            "A lesion 60 mm across": (self._damaged(1.0 * ball), affine, same, bvecs),
            "A slab of 30 mm": (slab.get_fdata(dtype=np.float32), slab.affine, same, bvecs),
            "The head turned by 78°": (data, affine, turn, bvecs @ turn[:3, :3].T),
            "The image mirrored, with its table": (data, affine, mirror, bvecs * [-1, 1, 1]),
            "The image mirrored, without its table": (data, affine, mirror, bvecs),
            "A brain of a macaque's size": (data, affine, np.diag([0.45, 0.45, 0.45, 1]), bvecs),
        }
        before = np.concatenate([_points(self.first, name)[::7] for name in self.large])
        yield "Case", "The tracts move by", "Findings"
        for number, (title, (values, own, change, vectors)) in enumerate(cases.items()):
            image = nib.Nifti1Image(values, change @ own)
            out = self.simulated(f"hard{number}", image, (bvals, vectors), *self.like_first)
            after = np.concatenate([_points(out, name)[::7] for name in self.large])
            mask = nib.load(out / "mask.nii.gz")
            wanted = transform(change, before)
            counted = Grid(mask.shape, mask.affine).sample(mask.get_fdata(), wanted, 0) > 0
            if "lesion" in title:
                counted &= np.linalg.norm(before - centre, axis=1) < 30
            moved = f"{np.linalg.norm(after - wanted, axis=1)[counted].mean():.1f} mm"
            yield title, "" if change is mirror or "macaque" in title else moved, _findings(out)
        out = self.measured("bare", self.scans[0], atlas=self.atlas[:2])
        after = np.concatenate([_points(out, name)[::7] for name in self.large])
        yield (
            "No template",
            f"{np.linalg.norm(after - before, axis=1).mean():.1f} mm",
            _findings(out),
        )
        yield "A neck", "", _findings(self.measured("neck", self.data / "cord/30dir/dwi.nii.gz"))

    def false_flags(self) -> Rows:
        yield (
            "Controls",
            "Any flag",
            "Any flag, heavy tails",
            "Any flag, plain z",
            "4 SD found",
            "6 SD found",
        )
        for controls in (12, 20, 30, 60, 120):
            normal, heavy = (flag_rates(controls, tails, 100, _SEED) for tails in (np.inf, 5))
            shares = normal["false"], heavy["false"], normal["plain"], normal[4], normal[6]
            yield str(controls), *(f"{100 * share:.1f}%" for share in shares)

    def cost(self) -> Rows:
        """The wall time is only printed. It means something if nothing else runs."""
        out = self.work / "timed"
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(self.first, out, ignore=shutil.ignore_patterns("tracts*"))
        began = time.perf_counter()
        _, seconds, memory = _run("tracts", out, *self.atlas, "--nprocs", self.nprocs)
        print(f"{time.perf_counter() - began:.1f} s with {self.nprocs} threads")
        yield "CPU-seconds", "Memory"
        yield f"{seconds:.0f}", f"{memory:.2f} GB"


def _findings(out: Path) -> str:
    found = json.loads((out / "tracts_record.json").read_text())["findings"]
    named = {f"`{f['code']}` ({f['severity']})": 0 for f in found if f["severity"] != "info"}
    return ", ".join(named) or "None"


def flag_rates(controls: int, tails: float, studies: int, seed: int, tracts: int = 96) -> dict:
    """Simulated studies, in which density falls with age and differs by sex.

    A quarter of each tract's variance is shared by all. `tails` are the degrees of freedom of the
    rest. Gives the share of sound scans with any flag (``false``), the same for residuals over the
    controls' standard deviation (``plain``), and the share found of losses of 4 and 6 deviations.
    """
    rng, tested, found = np.random.default_rng([seed, controls]), 100, []
    count = controls + 3 * tested
    is_control = np.arange(count) < controls
    for _ in range(studies):
        covariates = np.c_[rng.uniform(20, 80, count), np.arange(count) % 2]
        own = rng.standard_t(min(tails, 1e6), (count, tracts)) * np.sqrt(1 - 2 / tails)
        values = 0.5 * rng.normal(size=(count, 1)) + 0.75**0.5 * own + covariates @ [[-0.05], [0.5]]
        values[-2 * tested :, 0] -= np.repeat([4, 6], tested)
        index = np.where(is_control, np.arange(count), -1)
        z = np.stack([z_scores(v, covariates, is_control, index)[0] for v in values.T], axis=1)
        limits = flag_limits(z)[:, None]
        design = np.c_[np.ones(count), covariates]
        errors = (
            values - design @ np.linalg.lstsq(design[:controls], values[:controls], rcond=None)[0]
        )
        plain = np.abs(errors) >= limits * errors[:controls].std(0, ddof=1)
        sound, mild, severe = np.split((np.abs(z) >= limits)[controls:], 3)
        shares = sound.any(1), plain[controls:][:tested].any(1), mild[:, 0], severe[:, 0]
        found.append([share.mean() for share in shares])
    return dict(zip(("false", "plain", 4, 6), np.mean(found, axis=0), strict=True))


PARTS: dict[str, Callable[[Trials], Iterable[Sequence[str]]]] = {
    part.__name__: part
    for part in (
        Trials.cost,  # first: a child's peak memory includes what this process holds by then
        Trials.rescans,
        Trials.phantom,
        Trials.planted,
        Trials.hard_cases,
        Trials.false_flags,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m study.tracts", description=__doc__)
    parser.add_argument("work", type=Path, help="keeps the fits; empty it after a change")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--data", type=Path, default=_ROOT.parent / "shared/data")
    parser.add_argument("--nprocs", type=int, default=2)
    parser.add_argument("--docs", action="store_true", help="rewrite the tables of docs/tracts.md")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    trials = Trials(args.data.resolve(), args.work.resolve(), args.nprocs)
    for name in args.parts:
        headings, *rows = PARTS[name](trials)
        print(f"## {name}\n\n{(table := markdown(headings, rows))}\n", flush=True)
        if args.docs:
            fill_page(_ROOT / "docs/tracts.md", {name: table})


if __name__ == "__main__":
    main()

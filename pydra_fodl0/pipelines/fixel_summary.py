"""What a comparison of two groups found: in words, as a record, and as a page with pictures."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.io.images import read_image
from pydra_fodl0.io.store import versioned
from pydra_fodl0.model.signal.voxels import gather
from pydra_fodl0.pipelines.steps import Step
from pydra_fodl0.pipelines.subjects import Study
from pydra_fodl0.report.colours import DIVERGING, Scale, upper_level
from pydra_fodl0.report.figures import Figure
from pydra_fodl0.report.panels import Panel, draw_glyphs
from pydra_fodl0.report.planes import AXIAL, CORONAL, SAGITTAL, Grid
from pydra_fodl0.report.render import render

_ALPHA = 0.05  # for both directions together, and corrected for the number of fixels
_PERCENT = Scale(DIVERGING, -40, 40)


def summarise(
    step: Step, study: Study, design: np.ndarray, columns: list[str], stats: Path
) -> None:
    """Write ``design.tsv``, ``summary.json`` and ``summary.html``, and print the summary."""

    def values(name: str) -> np.ndarray:
        """Flat, with the fixels running fastest."""
        step.run("mrconvert", stats / f"{name}.mif", f"{name}.mif", "-strides", "1,2,3")
        step.run("mrdump", f"{name}.mif", f"{name}.txt")
        return np.nan_to_num(np.loadtxt(step.folder / f"{name}.txt", ndmin=1))

    means, (first, second) = np.array([values("beta0"), values("beta1")]), study.groups
    sizes = design[:, :2].sum(axis=0).astype(int).tolist()
    tests, passed = [], np.zeros(means.shape[1], bool)
    for number, (higher, lower) in enumerate(((first, second), (second, first))):
        p = np.minimum(2 * (1 - values(f"fwe_1mpvalue_t{number + 1}")), 1)
        passed |= p < _ALPHA
        high, low = means[[number, 1 - number]][:, p < _ALPHA].sum(axis=1)
        found = {"significant": np.sum(p < _ALPHA), "smallest_p": p.min()}
        loss = 1 - low / high if high else None
        tests.append({"higher": higher, "lower": lower, **found, "relative_difference": loss})
    notes = list(study.notes)
    if (ways := math.comb(sum(sizes), sizes[0])) * _ALPHA <= 2:
        notes.append(f"These groups can be relabelled in only {ways} ways: too few for a test.")
    summary = {
        "groups": dict(zip(study.groups, sizes, strict=True)),
        "covariates": study.covariates,
        "fixels": means.shape[1],
        "mean_density": dict(zip(study.groups, means.mean(axis=1).tolist(), strict=True)),
        "tests": tests,
        "left_out": study.left_out,
        "warnings": notes,
    }
    versioned.save_document(step.folder / "summary.json", "fixels", summary)
    rows = [
        [s.name, *map("{:g}".format, row)] for s, row in zip(study.subjects, design, strict=True)
    ]
    table = "".join("\t".join(row) + "\n" for row in [["name", *columns], *rows])
    (step.folder / "design.tsv").write_text(table, encoding="utf-8")
    print(*(lines := _in_words(summary)), sep="\n")
    figures = _draw(stats / "index.mif", values("directions").reshape(3, -1).T, means, passed)
    page = render("fixels.html", groups=study.groups, lines=lines, **figures)
    (step.folder / "summary.html").write_text(page, encoding="utf-8")


def _in_words(summary: dict[str, Any]) -> list[str]:
    groups = " and ".join(f"{name} ({size})" for name, size in summary["groups"].items())
    allowed = f", allowing for {', '.join(summary['covariates'])}" if summary["covariates"] else ""
    means = " and ".join(f"{mean:.3f}" for mean in summary["mean_density"].values())
    lines = [f"Compared {groups} in {summary['fixels']:,} fixels{allowed}. Mean density: {means}."]
    for number, test in enumerate(summary["tests"], 1):
        line = f"{test['higher']} > {test['lower']} (t{number}): "
        if test["significant"]:
            line += (
                f"{test['significant']:,} fixels at p < {_ALPHA}, two-sided and corrected. There, "
                f"{test['lower']} has {test['relative_difference']:.0%} less density."
            )
        else:
            line += (
                f"no fixel is significant. The smallest corrected p is {test['smallest_p']:.2g}."
            )
        lines.append(line)
    lines += [f"Left out {name}: {why}" for name, why in summary["left_out"].items()]
    return lines + [f"Warning: {note}" for note in summary["warnings"]]


def _draw(
    index: Path, directions: np.ndarray, means: np.ndarray, passed: np.ndarray
) -> dict[str, Figure | None]:
    """Each voxel's difference, and the fixels that `passed`, in the planes richest in those."""
    table, affine = read_image(index)
    mask = table[..., 0] > 0
    counts, offsets = (gather(table[..., n], mask).astype(int)[:, None] for n in (0, 1))
    is_present = np.arange(counts.max()) < counts
    fixels = np.where(is_present, offsets + np.arange(counts.max()), 0)  # (voxels, places)
    first, second = (means[:, fixels] * is_present).sum(axis=2)
    marked, level = passed[fixels] & is_present, upper_level(first + second)
    grey = np.clip((first + second) / level, 0, 1)[:, None] * np.ones(3)
    colours = _PERCENT(200 * (second - first) / np.maximum(first + second, 1e-9))
    colours *= np.minimum(2 * grey, 1)  # a large share of next to nothing is no finding
    grid = Grid(mask, mask, affine)
    weights = grid.volume(marked.sum(axis=1) if passed.any() else np.abs(second - first))
    planes = [grid.richest(normal, weights) for normal in (AXIAL, CORONAL, SAGITTAL)]
    sticks = [
        Panel(p, 0.4 * p.show(grey), draw_glyphs(p, p.show(directions[fixels]), p.show(marked)))
        for p in planes
        if passed.any()
    ]
    return {
        "difference": Figure([Panel(plane, plane.show(colours)) for plane in planes], _PERCENT),
        "sticks": Figure(sticks) if sticks else None,
    }

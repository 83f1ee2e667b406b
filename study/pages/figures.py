"""The figures of the paper's comparisons."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from study.conditions import (
    ANGLES,
    BVALS,
    DIRECTIONS,
    SNRS,
    SUBSAMPLED,
    SUM_BVALS,
    SWEPT_DIRECTIONS,
    protocol,
)
from study.pages import labels
from study.results import Results

_STYLES = {  # Okabe and Ito's colours, which most colour-blind readers tell apart
    "l2l0-k3": ("#009e73", "o"),
    "l2l1-tuned": ("#d55e00", "D"),
    "l2l1": ("#e69f00", "d"),
    "l2l2": ("#0072b2", "s"),
    "csd": ("#56b4e9", "^"),
}
_PAPER = ("l2l0-k3", "l2l1-tuned", "l2l2", "csd")
_COUNT_COLOURS = ("#dddddd", "#56b4e9", "#009e73", "#e69f00", "#d55e00")

Sweep = tuple[str, str, dict[int, tuple[str, str]]]
"""A title, the name of the swept quantity, and the condition and group at each of its values."""


def draw_figures(results: Results, folder: Path) -> None:
    """Write them, if that part was run."""
    if "paper" in results.distinct("part"):
        for name, figure in (_sweep_figures(results) | {"counts": _counts(results)}).items():
            save_figure(figure, folder / f"{name}.png")


def save_figure(figure: Figure, path: Path) -> Path:
    """A PNG with a palette, which takes a third of the space."""
    buffer = BytesIO()
    figure.savefig(buffer, dpi=90)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)
    return path


def _sweep_figures(results: Results) -> dict[str, Figure]:
    def by_snr(count: int, b: int) -> Sweep:
        points = {snr: (protocol(count, b, snr), "all") for snr in SNRS}
        return f"{count} directions, b={b}", "SNR", points

    def by_b(count: int) -> Sweep:
        points = {b: (protocol(count, b), "all") for b in BVALS}
        return f"{count} directions, SNR 25", "b (s/mm²)", points

    def by_angle(count: int) -> Sweep:
        points = {angle: (protocol(count), f"{angle}°") for angle in ANGLES}
        return f"{count} directions", "Crossing angle (°)", points

    by_count = "b=2000, SNR 25", "Directions", {n: (protocol(n), "all") for n in DIRECTIONS}
    four = "pd", "n_minus", "n_plus", "angular_error"
    sums = [by_snr(30, b) for b in SUM_BVALS]
    return {
        "sums": _grid(results, sums, ("total", "nmse"), ("l2l0-k3", "l2l1-tuned", "l2l1", "l2l2")),
        "directions": _grid(results, [by_count], four, _PAPER),
        "angles": _grid(results, [by_angle(n) for n in SWEPT_DIRECTIONS], four, _PAPER),
        "bvalues": _grid(results, [by_b(n) for n in SWEPT_DIRECTIONS], four, _PAPER),
        "snr": _grid(results, [by_snr(n, 2000) for n in SWEPT_DIRECTIONS], four, _PAPER),
    }


def _grid(
    results: Results, sweeps: Sequence[Sweep], columns: Sequence[str], methods: Sequence[str]
) -> Figure:
    """A row of panels for each sweep, and a column for each score."""
    figure = Figure((max(2.6 * len(columns), 7), 2.3 * len(sweeps) + 0.5), layout="constrained")
    panels = figure.subplots(len(sweeps), len(columns), squeeze=False)
    for row, (title, quantity, points) in zip(panels, sweeps, strict=True):
        row[0].set_ylabel(title, fontweight="bold")
        for axes, column in zip(row, columns, strict=True):
            for method in methods:
                values = [results.value("paper", c, method, column, g) for c, g in points.values()]
                _line(axes, list(points), np.array(values), method)
            axes.set_xlabel(quantity)
            axes.set_title(labels.SCORES[column], fontsize=10)
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
    _legend(figure, panels[0, 0])
    return figure


def _line(axes: Axes, x: list[int], y: np.ndarray, method: str) -> None:
    if np.isfinite(y).sum() > 1:
        colour, marker = _STYLES[method]
        axes.plot(x, y, color=colour, marker=marker, ms=4, label=labels.method(method))


def _counts(results: Results) -> Figure:
    """How many fibres each method finds in real white matter, with all and with 20 directions."""
    names = list(SUBSAMPLED)
    methods = results.distinct("method", part="paper", condition=names[0])
    figure = Figure((10, 5), layout="constrained")
    panels = figure.subplots(2, len(names), sharex=True, sharey=True, squeeze=False)
    for row, group in zip(panels, ("full", "20 directions"), strict=True):
        for axes, name in zip(row, names, strict=True):
            left = np.zeros(len(methods))
            for count, colour in enumerate(_COUNT_COLOURS):
                shares = [results.value("paper", name, m, f"found_{count}", group) for m in methods]
                label = ("no fibre", "one", "two", "three", "four or more")[count]
                rows = [labels.method(method) for method in methods]
                axes.barh(rows, shares, left=left, color=colour, label=label)
                left += shares
            axes.set_title(f"{labels.condition(name)}, {group}", fontsize=10)
    for axes in panels[-1]:
        axes.set_xlabel("Voxels (%)")
    panels[0, 0].invert_yaxis()
    _legend(figure, panels[0, 0])
    return figure


def _legend(figure: Figure, axes: Axes) -> None:
    handles, names = axes.get_legend_handles_labels()
    if handles:
        columns = len(names) if len(names) <= 6 else 4
        figure.legend(
            handles, names, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
        )

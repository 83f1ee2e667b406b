"""The report of one fit."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.orientations import aff2axcodes

from pydra_fodl0.model.calibration.csf import FREE_WATER
from pydra_fodl0.model.fit import VoxelFit
from pydra_fodl0.model.signal.voxels import Voxels
from pydra_fodl0.report import bundles
from pydra_fodl0.report.charts import (
    Series,
    count_shares,
    describe_residuals,
    describe_series,
    describe_shells,
)
from pydra_fodl0.report.colours import UNKNOWN
from pydra_fodl0.report.command import command_of
from pydra_fodl0.report.faults import Volume, places_of
from pydra_fodl0.report.figures import Figures
from pydra_fodl0.report.maps import maps_of
from pydra_fodl0.report.render import render
from pydra_fodl0.report.verdict import judge
from pydra_fodl0.report.viewer import build_viewer

# The part of the page in which to see a finding that names no volume.
_PARTS = {
    "bundles": ("flipped-axis", "table-rotated", "runs-disagree", "table-mismatch"),
    "mask": (
        *("mask-needed", "mask-uncertain", "mask-is-cord", "mask-left-out-fluid"),
        *("unusable-voxels", "image-resampled"),
    ),
    "residuals": ("table-out-of-step", "many-bad-volumes"),
    "scheme": ("six-directions", "uneven-directions", "signal-rises-with-b", "impossible-response"),
    "response-voxels": ("few-response-voxels",),
    "csf-voxels": ("csf-mask-not-fluid",),
    "maps": ("poor-fit", "dark-s0-slice"),
}


def write_report(
    path: Path,
    voxels: Voxels,
    anatomy: np.ndarray,
    fit: VoxelFit,
    record: dict[str, Any],
    residuals: dict[str, Any] | None = None,
    volumes: dict[int, Volume] | None = None,
) -> None:
    """Write the page.

    `anatomy` is (X, Y, Z), `record` is the content of ``fit.json``, and `residuals` are those in
    the voxels' notes. `volumes` are those that the findings name, if the scan is at hand.
    """
    figures, maps = Figures(voxels, anatomy, fit), maps_of(fit, voxels.lost)
    volumes = volumes or {}
    layers = [shown for volume in volumes.values() for shown in (volume.before, volume.after)]
    places, series = places_of(residuals), describe_series(record, residuals) if residuals else []
    tracked = bundles.track(figures.grid, fit.peaks)
    page = render(
        "report.html",
        record=record,
        verdict=judge(record),
        voxels=voxels,
        storage="".join(aff2axcodes(voxels.affine)),
        fit=fit,
        free_water=FREE_WATER,
        figures=figures,
        maps=maps,
        viewer=build_viewer(
            figures, fit.peaks, maps + layers, residuals["axis"] if residuals else 2
        ),
        layers=layers,
        volumes=volumes,
        places=places,
        series=series,
        anchors=_anchors(places, series),
        residuals=describe_residuals(residuals, voxels.affine) if residuals else None,
        unknown=UNKNOWN,
        bundles=tracked,
        bundle_views=bundles.draw(figures.grid, tracked) if tracked.streamlines else None,
        shells=describe_shells(voxels.scheme, fit.response),
        counts=count_shares(fit.peaks.counts),
        command=command_of(record),
        date=datetime.now(UTC).date(),
    )
    path.write_text(page, encoding="utf-8")


def _anchors(places: dict[str, Any], series: list[Series]) -> dict[str, str]:
    anchors = {code: part for part, codes in _PARTS.items() for code in codes}
    anchors |= {code: f"fault-{code}" for code in places}
    has_motion = any(one.name == "motion" for one in series)
    return anchors | ({"head-motion": "motion"} if has_motion else {})

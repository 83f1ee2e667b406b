"""``tracts.tsv`` with its sidecar, and the profiles in AFQ's long form."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pydra_fodl0.tracts.bundles import MOST_STREAMLINES, NODES
from pydra_fodl0.tracts.measures import AGREEING, CROSSING, LEAST_COVERAGE, MEASURES, Tract

ABSENT = "n/a"
WHOLE = 0.9  # coverage
NODE_COLUMNS = ("subjectID", "sessionID", "tractID", "nodeID", *MEASURES)
_MEAN = "averaged over the length of the tract's streamlines that is in view"
COLUMNS: dict[str, dict[str, Any]] = {
    "tract": {"Description": "The name of the bundle's file, without its extensions"},
    "density": {
        "Description": f"Apparent density of the fibre that runs along the tract, {_MEAN}. A "
        f"fibre counts whole within {AGREEING} degrees and not at all beyond {CROSSING}, and where "
        "there is none the density is zero. One is typical white matter of the scan that gave "
        "the response"
    },
    "fa": {"Description": f"Fractional anisotropy of the whole voxel, {_MEAN}"},
    "md": {"Description": f"Mean diffusivity of the whole voxel, {_MEAN}", "Units": "mm^2/s"},
    "coverage": {
        "Description": "The share of the tract's length that is in view: in fitted voxels"
    },
    "agreement": {"Description": f"The share of that with a peak within {AGREEING} degrees"},
    "fraction": {"Description": "As density, but of the fibre's share of the unweighted signal"},
    "length": {"Description": "Mean length of the streamlines, in view or not", "Units": "mm"},
    "streamlines": {"Description": f"How many were followed: at most {MOST_STREAMLINES}"},
    "direction": {"Description": "The way in which the nodes of the tract's profile are numbered"},
    "status": {
        "Description": "Whether the tract was measured",
        "Levels": {
            "whole": f"Measured, with {WHOLE:.0%} or more in view",
            "partial": "Measured on the part in view. Compare it only with the same part",
            "doubtful": "Measured, but the fit or the registration has a serious finding",
            "out-of-view": f"Not measured: under {LEAST_COVERAGE:.0%} is in view",
            "empty": "Not measured: its file has no streamline",
            "misregistered": "Not measured: the bundles do not lie where they should",
        },
    },
}


def status_of(tract: Tract, verdict: str) -> str:
    """`verdict` is ``doubtful``, ``misregistered``, or empty for a sound result."""
    coverage = tract.values["coverage"]
    if math.isnan(coverage):
        return "empty"
    if coverage < LEAST_COVERAGE and verdict != "misregistered":
        return "out-of-view"
    return verdict or ("whole" if coverage >= WHOLE else "partial")


def row_of(tract: Tract, verdict: str) -> dict[str, Any]:
    """The value of each of the `COLUMNS`."""
    bundle = tract.bundle
    own = {"tract": bundle.name, "streamlines": len(bundle.points), "direction": bundle.direction}
    row: dict[str, Any] = own | tract.values | {"status": status_of(tract, verdict)}
    return {name: row[name] for name in COLUMNS}


def table_text(rows: Iterable[Iterable[Any]], delimiter: str = "\t", absent: str = ABSENT) -> str:
    """Numbers keep five digits. NaN, None and empty text are `absent`."""

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return f"{value:.5g}" if math.isfinite(value) else absent
        return absent if value in (None, "") else value

    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(map(cell, r) for r in rows)
    return text.getvalue().encode(errors="backslashreplace").decode()


def write_table(table: Path, sidecar: Path, rows: Sequence[dict[str, Any]]) -> None:
    table.write_text(table_text([COLUMNS, *(row.values() for row in rows)]), encoding="utf-8")
    sidecar.write_text(json.dumps(COLUMNS, indent=2) + "\n", encoding="utf-8")


def write_profiles(path: Path, tracts: Sequence[Tract], subject: str, session: str) -> None:
    """As AFQ's ``nodes.csv``. An empty cell is a node that could not be measured.

    A tract with no other kind is left out: AFQ-Insight fails on one.
    """
    rows = (
        [subject, session, tract.bundle.name, node, *(tract.profiles[m][node] for m in MEASURES)]
        for tract in tracts
        if not all(map(math.isnan, tract.profiles["fraction"]))
        for node in range(NODES)
    )
    path.write_text(table_text([NODE_COLUMNS, *rows], ",", ""), encoding="utf-8")

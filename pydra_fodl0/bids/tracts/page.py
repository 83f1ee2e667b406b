"""The page of a study's tracts, which leads with those that stand out."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pydra_fodl0.bids.tracts.study import SAME_PART, SCORED, STATES, Scan, Study
from pydra_fodl0.engine.results.added_tracts import beside
from pydra_fodl0.report.render import render
from pydra_fodl0.tracts import names
from pydra_fodl0.tracts.norms import FALSE_FLAGS, flag_limits

_ENOUGH_CONTROLS = 30
_REACH = 8  # z-scores that a strip spans to each side


def flagged_tracts(study: Study) -> list[list[int]]:
    """For each scan, the tracts whose density stands out, the furthest first."""
    sizes = np.nan_to_num(np.abs(study.z["density"]))
    return [
        sorted(np.flatnonzero(own >= limit).tolist(), key=lambda column: -own[column])
        for own, limit in zip(sizes, flag_limits(study.z["density"]), strict=True)
    ]


def _some(scans: Sequence[Scan]) -> str:
    more = f" and {len(scans) - 3:,} more" if scans[3:] else ""
    return ", ".join(scan.row.scan.name for scan in scans[:3]) + more


def cautions(study: Study) -> Iterator[str]:
    """Each reason why the scans' measures may differ, or be missing, for no fault of the brain."""
    measured = [scan for scan in study.scans if scan.tracts]
    fits = [scan.row.fit for scan in measured if scan.row.fit]
    for state in ("misregistered", "other-atlas", "stale", "doubtful"):
        if some := [scan for scan in study.scans if scan.state == state]:
            yield f"{_some(some)}. {STATES[state]}."
    if some := [scan for scan in study.scans if scan.state == "missing" and scan.row.fit]:
        yield f"{_some(some)}. Fitted, but without tracts: run the participant level with --atlas."
    if len({fit.given_response or id(fit) for fit in fits}) > 1:
        yield (
            "The scans were not fitted with one response, so each density has its own scan's unit, "
            "and a loss all over the brain would be missed. Run the response level, then fit again."
        )
    if len({(tuple(np.round(fit.bvals, -2)), fit.settings["method"]) for fit in fits}) > 1:
        yield "The scans differ in their b-values or method. Their measures do not compare."
    if len({scan.software for scan in measured}) > 1:
        yield "Different versions measured the tracts. Run fodl0 tracts on all, with --overwrite."
    ways = {pair for scan in measured for pair in scan.directions.items() if pair[1] != "n/a"}
    if len(ways) > len(dict(ways)):
        yield "A tract's profile does not run the same way in every scan: see their directions."
    if not study.people.controls:
        return
    lacking = [s for s, has in zip(study.scans, study.has_covariates, strict=True) if not has]
    if some := [scan for scan in lacking if scan.tracts]:
        yield f"{_some(some)}. No z-scores, for want of {' or '.join(study.people.covariates)}."
    if (count := study.is_reference.sum()) < len(study.people.controls):
        yield f"Of the {len(study.people.controls)} controls, {count} have a scan that can serve."
    scored = np.isfinite(study.z["fa"]).any(1) | np.isfinite(study.z["density"]).any(1)
    unscored = [
        s for s, has in zip(study.scans, scored | ~study.has_covariates, strict=True) if not has
    ]
    if scored.any() and (some := [scan for scan in unscored if scan.tracts]):
        yield f"{_some(some)}. No z-scores: no other control has such covariates or coverage."
    if scored.any() and count < _ENOUGH_CONTROLS:
        yield f"With only {count} controls, small changes are missed. Aim at {_ENOUGH_CONTROLS}."


def draw_study(study: Study, out: Path) -> str:
    flagged, z, density = flagged_tracts(study), study.z["density"], study.values["density"]

    def link(scan: Scan) -> dict[str, Any]:
        page = beside(scan.fit, names.PAGE).relative_to(out).as_posix()
        return {
            "name": scan.row.scan.name,
            "page": page if scan.state != "missing" else None,
            "scan": scan,
        }

    def card(index: int) -> dict[str, Any]:
        scan = study.scans[index]
        lines = [
            {key: study.z[key][index, column] for key in SCORED}
            | {
                "name": study.tracts[column],
                "number": list(scan.tracts).index(study.tracts[column]) + 1,
            }
            | {
                "value": density[index, column],
                "expected": study.expected["density"][index, column],
            }
            for column in flagged[index]
        ]
        return link(scan) | {
            "lines": lines,
            "is_control": study.person(index) in study.people.controls,
        }

    def summary(column: int) -> dict[str, Any]:
        known = density[:, column][np.isfinite(density[:, column])]
        dots = {  # of those that coincide, one is drawn
            (
                round(float(np.clip(z[index, column], -_REACH, _REACH)), 1),
                study.person(index) in study.people.controls,
                column in flagged[index],
            )
            for index in np.flatnonzero(np.isfinite(z[:, column])).tolist()
        }
        return {
            "name": study.tracts[column],
            "count": len(known),
            "quartiles": np.percentile(known, [25, 50, 75]) if len(known) else None,
            "flags": sum(column in own for own in flagged),
            "dots": sorted(dots),
        }

    standing = [index for index, own in enumerate(flagged) if own]
    standing.sort(key=lambda index: -abs(z[index, flagged[index][0]]))
    return render(
        "group_tracts.html",
        study=study,
        cautions=list(cautions(study)),
        compared=int(np.isfinite(z).any(1).sum()),
        cards=[card(index) for index in standing],
        tracts=sorted(map(summary, range(len(study.tracts))), key=lambda tract: -tract["flags"]),
        scans=[
            link(scan) | {"other_parts": int(other.sum())}
            for scan, other in zip(study.scans, study.is_other_part, strict=True)
        ],
        false_flags=FALSE_FLAGS,
        same_part=SAME_PART,
        reach=_REACH,
    )

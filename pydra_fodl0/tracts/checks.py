"""Whether the bundles lie where they should: figures, their ranges, and findings."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pydra_fodl0.findings import INFO, SERIOUS, WARNING, Check, Finding
from pydra_fodl0.tracts.bundles import Bundle, sample_bundles
from pydra_fodl0.tracts.fibres import Fibres
from pydra_fodl0.tracts.grid import unit
from pydra_fodl0.tracts.measures import LEAST_COVERAGE, Tract, alignment
from pydra_fodl0.tracts.registration import Registration

# Of each pair, the first ends the range of a sound result, and the second that of a usable one.
_ALIGNMENT, _GIVEN_ALIGNMENT = (0.55, 0.45), (0.55, 0.3)
_SMALLEST, _LARGEST, _STRETCH = (0.72, 0.55), (1.2, 1.4), (1.3, 1.5)
_MIRROR_GAIN = (0.002, 0.03)  # for a whole brain. On a slab it is less sure
_TURNED = 60  # degrees
_UNFITTED = 0.25  # share of a tract
_LEFT = re.compile(r"[Ll]eft|LEFT|(?<![a-zA-Z])(?:lh|l|L)(?![a-zA-Z])|(?<=[a-z])L(?![a-zA-Z])")
_RIGHT = {"Left": "Right", "left": "right", "LEFT": "RIGHT", "lh": "rh", "l": "r", "L": "R"}

Judged = tuple[list[Check], list[Finding]]


def _figure(value: float) -> float | None:
    return round(float(value), 4) if np.isfinite(value) else None


def _sideways(bundles: Sequence[Bundle]) -> np.ndarray:
    """The unit vector from bundles named left to their partners named right. Zero with no pair."""
    centres = {b.name: b.points.mean((0, 1), dtype=float) for b in bundles if len(b.points)}
    total = np.zeros(3)
    for name, centre in centres.items():
        for found in _LEFT.finditer(name):
            partner = name[: found.start()] + _RIGHT[found[0]] + name[found.end() :]
            total += centres.get(partner, centre) - centre
    return unit(total)


def _swapped(whose: str) -> Finding:
    return Finding(
        "sides-swapped",
        SERIOUS,
        "The bundles that are named left lie on the scan's right, and the reverse. Either "
        f"{whose} or the scan is mirrored. Lay both over an image whose sides you know.",
    )


def judge_given(fibres: Fibres, bundles: Sequence[Bundle]) -> Judged:
    """Of bundles that are said to be in the scan's space."""
    points, tangents = sample_bundles(bundles, 60_000)
    value = alignment(fibres, points, tangents)
    findings = [_swapped("the bundles")] if _sideways(bundles)[0] < -0.5 else []
    if not value >= _GIVEN_ALIGNMENT[0]:
        is_bare = np.isnan(value) and np.mean(fibres.rows_at(points) >= 0) > LEAST_COVERAGE
        findings.append(
            Finding(
                "bundles-misplaced",
                WARNING if is_bare or value >= _GIVEN_ALIGNMENT[1] else SERIOUS,
                f"The bundles do not run along the scan's fibres ({_worded(value)}). Are they in "
                "this scan's space? For bundles in a template's space, use --atlas.",
            )
        )
    title = "Alignment of the bundles with the fibres"
    return [Check("alignment", title, _figure(value), low=_GIVEN_ALIGNMENT[0])], findings


def _worded(value: float) -> str:
    if np.isnan(value):
        return "hardly any point meets a fibre"
    return f"alignment {value:.2f}, where a sound result has {_ALIGNMENT[0]} or more"


def judge_registration(
    found: Registration, original: Sequence[Bundle], carried: Sequence[Bundle]
) -> Judged:
    """Of an atlas's bundles, before and after the warp."""
    left, stretches, right = np.linalg.svd(found.warp.affine[:3, :3])
    size, stretch = np.cbrt(stretches.prod()), stretches[0] / stretches[2]
    turn = np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1)))
    doubt = 1 / max(found.in_view, 0.1) ** 2
    checks = [
        Check(
            "alignment",
            "Alignment of the atlas with the fibres",
            _figure(found.alignment),
            low=_ALIGNMENT[0],
        ),
        Check(
            "size",
            "Size of the brain over the atlas's",
            _figure(size),
            "",
            _SMALLEST[0],
            _LARGEST[0],
        ),
        Check("stretch", "Longest over shortest scaling", _figure(stretch), high=_STRETCH[0]),
        Check("turn", "Turn of the head from the atlas's", _figure(turn), "°", high=_TURNED),
        Check(
            "mirror_gain",
            "Gain in alignment from mirroring the atlas",
            _figure(found.mirror_gain),
            high=_figure(_MIRROR_GAIN[0] * doubt),
        ),
        Check("in_view", "Share of the atlas in view", _figure(found.in_view), low=LEAST_COVERAGE),
    ]
    failed = {check.name for check in checks if not check.passed}

    def findings() -> Iterator[Finding]:
        if not found.is_anchored:
            yield Finding(
                "atlas-too-small",
                SERIOUS,
                "The atlas's bundles fill too little of this brain to be placed by themselves. "
                "Give the whole atlas or a --template, and see that it is of this species.",
            )
        if not found.alignment >= _ALIGNMENT[0]:
            yield Finding(
                "poor-registration",
                WARNING if found.alignment >= _ALIGNMENT[1] else SERIOUS,
                f"The atlas does not run along the scan's fibres ({_worded(found.alignment)}). "
                "The scan may be of another species or organ, or have a mirrored image or "
                "gradient table.",
            )
        if failed & {"size", "stretch"}:
            is_usable = _SMALLEST[1] <= size <= _LARGEST[1] and stretch <= _STRETCH[1]
            yield Finding(
                "unlike-atlas",
                WARNING if is_usable else SERIOUS,
                f"To fit, the atlas was scaled by {stretches[2]:.2f} to {stretches[0]:.2f}. Use "
                "an atlas of the subject's species and age, and check the scan's voxel size.",
            )
        if not found.alignment >= _ALIGNMENT[1]:
            return  # the rest would describe a pose that means nothing
        sideways = _sideways(carried)[0]
        if sideways < -0.5 or (sideways < 0.5 and _sideways(original)[0] < -0.5):
            yield _swapped("the atlas")
        elif "mirror_gain" in failed:
            yield Finding(
                "mirror-fits-better",
                SERIOUS if found.mirror_gain > _MIRROR_GAIN[1] * doubt else WARNING,
                "The atlas's mirror image fits the scan better than the atlas does, so left and "
                "right may be swapped in one of them. Some brains are made so: check the sides "
                "against a marker or a known lesion.",
            )
        if "turn" in failed:
            yield Finding(
                "head-turned",
                WARNING,
                f"The head lies at {turn:.0f}° to the atlas's. If it did not, a header is wrong, "
                "and its left and right may be too.",
            )
        if "in_view" in failed:
            yield Finding(
                "little-in-view",
                WARNING,
                f"Only {found.in_view:.0%} of the atlas is in view: little to register by.",
            )

    return checks, list(findings())


def judge_tracts(fibres: Fibres, tracts: Sequence[Tract]) -> Iterator[Finding]:
    """What the table lacks, and why."""
    if "density" not in fibres.amounts:
        yield Finding(
            "no-density",
            WARNING,
            "The fit has no density image, so density is n/a. Fit with the default method.",
        )
    if empty := [tract.bundle.name for tract in tracts if not len(tract.bundle.points)]:
        yield Finding("empty-bundles", WARNING, f"There is no streamline in {_some(empty)}.")
    if unseen := [t.bundle.name for t in tracts if t.values["coverage"] < LEAST_COVERAGE]:
        yield Finding("out-of-view", INFO, f"Too little is in view to measure {_some(unseen)}.")
    if masked := [t.bundle.name for t in tracts if _unfitted(fibres, t.bundle) > _UNFITTED]:
        yield Finding(
            "outside-mask",
            WARNING,
            f"Over {_UNFITTED:.0%} of {_some(masked)} was scanned but not fitted, and so does not "
            "count. If the mask leaves out a lesion, fit with one that holds it.",
        )


def _unfitted(fibres: Fibres, bundle: Bundle) -> float:
    points = bundle.points[:, ::5].reshape(-1, 3)
    at = np.rint(fibres.grid.indices(points))
    scanned = ((at > 0) & (at < np.array(fibres.grid.shape) - 1)).all(-1)
    return np.count_nonzero(scanned & (fibres.rows_at(points) < 0)) / max(len(points), 1)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")

"""What the default method must show. Each bound is on the worst of the cases that it covers."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf
from pathlib import Path

import numpy as np

from study.brain import trials as brain
from study.conditions import PARTS, TRACKED, protocol
from study.records import ALL, BEST, OURS
from study.results import NotRunError, Results
from study.trials import injuries

_RELEASED = Path(__file__).with_name("voxels_0.2.0.tsv")
_SHORT, _LONG = ([protocol(*p, None) for p in part] for part in (TRACKED[:2], TRACKED[2:]))


@dataclass(frozen=True)
class Case:
    """The results of one condition."""

    results: Results
    part: str
    name: str

    def __call__(self, column: str, group: str = ALL, method: str = OURS) -> float:
        return self.results.row(self.part, self.name, method, group)[column]

    def lead(self, column: str, group: str = ALL, peer: str = "csd") -> float:
        """Our value less the peer's."""
        return self(column, group) - self(column, group, peer)


@dataclass(frozen=True)
class Bound:
    """A quantity, which gives one or more values for each condition, and its allowed range."""

    part: str
    what: str
    quantity: Callable[[Case], float | list[float]]
    least: float = -inf
    most: float = inf
    conditions: tuple[str, ...] = ()
    """By default, all of the part."""

    def judge(self, results: Results) -> tuple[str, str]:
        """``met``, ``MISSED`` or ``not measured``, and the range of the values."""
        names = self.conditions or [condition.name for condition in PARTS[self.part]()]
        try:
            values = np.hstack([self.quantity(Case(results, self.part, name)) for name in names])
        except NotRunError:
            return "not measured", "-"
        met = np.all((self.least <= values) & (values <= self.most))
        ends = dict.fromkeys(f"{end:.3g}" for end in (values.min(), values.max()))
        return "met" if met else "MISSED", " to ".join(ends)

    @property
    def allowed(self) -> str:
        """The range in words."""
        ends = {"at least": self.least, "at most": self.most}
        return " and ".join(f"{word} {end:g}" for word, end in ends.items() if np.isfinite(end))


def _errors(*groups: str, columns: tuple[str, ...] = ("ratio", "fod")) -> Callable[[Case], list]:
    right = brain.RIGHT | injuries.RIGHT | {"damaged": 0.7, "intact": 1, "crossing": 1}
    return lambda case: [abs(case(c, group) - right[group]) for group in groups for c in columns]


def _score(column: str, group: str = ALL) -> Callable[[Case], float]:
    return lambda case: case(column, group)


def _valid_ratio(case: Case) -> float:
    return case("valid", "iFOD2") / case("valid", "iFOD2", "csd")


def _falls(case: Case) -> list[float]:
    """How far each of a condition's scores lies under the one that release 0.2.0 had."""
    with _RELEASED.open(encoding="utf-8") as file:
        rows = [r for r in csv.DictReader(file, delimiter="\t") if r["condition"] == case.name]
    return [float(row["value"]) - case(row["score"], row["group"]) for row in rows]


def _density() -> Iterator[Bound]:
    large, ratio = [name for name in brain.SPOTS if name != brain.SMALL], ("ratio",)
    yield Bound("lesions", "error in lesions of 10 mm", _errors(*large), most=0.08)
    yield Bound("lesions", "error in lesions of 6 mm", _errors(brain.SMALL), most=0.12)
    yield Bound("lesions", "error elsewhere", _errors(brain.ELSEWHERE), most=0.02)
    yield Bound("lesions", "a voxel's scatter, %", _score("scatter", brain.ELSEWHERE), most=7.5)
    errors = _errors(brain.THINNED, brain.ACROSS, columns=ratio)
    yield Bound("lesions", "error in a thinned tract and the one across it", errors, most=0.05)
    errors = _errors(injuries.SPOTS, columns=ratio)
    yield Bound("injuries", "error in spots that are half grey matter", errors, most=0.1)
    errors = _errors(injuries.INFARCT, injuries.OEDEMA, columns=ratio)
    yield Bound("injuries", "error beside an infarct or oedema", errors, most=0.05)
    errors = _errors("damaged", "intact", "crossing", columns=ratio)
    yield Bound("subjects", "error under another gain and bias field", errors, most=0.05)


def _fibres() -> Iterator[Bound]:
    yield Bound("lobes", "correlation with the true FOD", _score("correlation"), 0.925)
    yield Bound("lobes", "small lobes found, %", _score("small"), 62)
    yield Bound("lobes", "crossings of 45° to 60° found, %", _score("narrow"), 72)
    yield Bound("lobes", "false lobes in 100 voxels", _score("false"), most=3.5)
    yield Bound(
        "lobes", "fibres within their cone, in each third by width, %",
        lambda case: [case("coverage", third) for third in brain.THIRDS], 90, 98,
    )  # fmt: skip
    yield Bound(
        "lobes", "the widest third of the cones over the narrowest",
        lambda case: case("cone", brain.THIRDS[2]) / case("cone", brain.THIRDS[0]), 2,
    )  # fmt: skip
    wanted = {"20dir": (0.87, 53, 6.5, 0.81), "12dir": (0.71, 39, 17, 0.78)}
    for name, (correlation, further, false, fixels) in wanted.items():
        for what, column, ends in (
            ("correlation with the reference", "correlation", (correlation, inf)),
            ("further fibres found, %", "further", (further, inf)),
            ("false fibres, %", "false", (-inf, false)),
            ("correlation of fixel densities", "fixel_r", (fixels, inf)),
        ):
            yield Bound("rescans", f"{name}: {what}", _score(column), *ends, (name,))
    yield Bound("halves", "same fibres in both halves, %", _score("same"), 55)
    yield Bound("halves", "white matter with a crossing, %", _score("crossings"), 40)
    yield Bound("voxels", "fall of any score since 0.2.0, points", _falls, most=3)


def _tractograms() -> Iterator[Bound]:
    what = "iFOD2's valid streamlines over CSD's"
    yield Bound("bundles", f"{what}, short protocols", _valid_ratio, 1.7, inf, tuple(_SHORT))
    yield Bound("bundles", f"{what}, long protocol", _valid_ratio, 1.15, inf, tuple(_LONG))
    yield Bound("bundles", "iFOD2's overlap above CSD's", lambda c: c.lead("overlap", "iFOD2"), 0)
    what = "SD_STREAM's overlap above CSD's"
    yield Bound("bundles", what, lambda case: case.lead("overlap", "SD_STREAM"), -7)
    what, peers = "valid seeds above the best peer's", ("csd" + BEST, "denoised-csd" + BEST)
    yield Bound("fibercup", what, lambda c: [c.lead("valid_seeds", "iFOD2", p) for p in peers], 0)
    yield Bound("streamlines", "seeds that give 10 mm, %", _score("kept"), 90)
    what = "ends in white matter above CSD's"
    yield Bound("streamlines", what, lambda case: case.lead("ends_in_white"), most=5)
    what = "streamlines in a ventricle above CSD's"
    yield Bound("streamlines", what, lambda case: case.lead("in_ventricle"), most=0.5)
    yield Bound("tissues", "grey matter's share, %", _score("grey"), 48, 65)
    yield Bound("tissues", "holes in deep white matter, %", _score("holes"), most=2)


BOUNDS = (*_density(), *_fibres(), *_tractograms())

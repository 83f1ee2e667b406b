"""The catalogue: which scans each part of the study makes, and which methods meet on them.

Simulations have seeds from 1000 up. Lower ones are for tuning.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import Any

from study import ours
from study.brain.trials import Control, Lesions, Lobes, Patients
from study.peers import PEERS
from study.real import Isbi, Subsampled
from study.records import OURS
from study.simulated import Bundles, Kind, Unrelated, UnshelledBundles
from study.trials import rescans
from study.trials.density import PlantedLoss, Subjects
from study.trials.fibres import BLUNT_CSD, SameFibres, Thin
from study.trials.injuries import Injuries
from study.trials.maps import Act, BrainTissues, Fanned, Spread
from study.trials.signals import NOISE_KINDS, Floor, Oedema
from study.trials.sources import Geometry, Stored
from study.trials.tractograms import BrainTracks, BundleTracks, FibercupTracks
from study.trials.voxels import Voxelwise

ALL_PEERS = (*PEERS, "denoised-csd", BLUNT_CSD, rescans.SS3T)

DIRECTIONS = (6, 10, 15, 20, 25, 30, 50)
BVALS = tuple(range(500, 4001, 500))
SNRS = tuple(range(5, 31, 5))
ANGLES = tuple(range(30, 91, 5))
SWEPT_DIRECTIONS = (30, 15)
SUM_BVALS = (1000, 3000)
TRACKED = ((15, 2000), (30, 1000), (60, 3000))
SHORT_BRAINS = ("brain_lps", "brain_sagittal", "brain_12dir")
LONG_BRAIN, CUT_BRAIN = "brain_64dir", "brain_64dir, 16 directions"

ONE, TWO, THREE = "one fibre", "two at 30-90°", "three at 90°"
GREY, CSF = "grey matter", "CSF"
_BASIC = (
    Kind(ONE, (1,)),
    Kind(TWO, (1, 1), (30, 90)),
    Kind(THREE, (1, 1, 1)),
    Kind(GREY, grey=1.0),
    Kind(CSF, csf=1.0),
)
_MIXED = (
    Kind("two, 70:30", (7, 3), (45, 90)),
    Kind("two, 80:20", (8, 2), (45, 90)),
    Kind("three at 60°", (1, 1, 1), (60, 60)),
    Kind("one, half CSF", (1,), csf=0.5),
    Kind("two, half CSF", (1, 1), (45, 90), csf=0.5),
    Kind("one, half grey matter", (1,), grey=0.5),
    Kind("two, half grey matter", (1, 1), (45, 90), grey=0.5),
)
_CROPS = ("multishell_oblique", "multishell_ventricle")
_SHAPE = (22, 22, 8)  # of the curved bundles
_REPEATS = 100  # voxels at each crossing angle
_MRTRIX = ("csd", "msmt")


@dataclass(frozen=True)
class Condition:
    """One row of the catalogue."""

    name: str
    source: Any
    """Its ``build(folders)`` gives the scans. Conditions with equal sources share them."""
    trial: Any
    """See `study.trials`."""
    peers: tuple[str, ...] = ()
    methods: tuple[str, ...] = (OURS,)
    part: str = ""


def protocol(directions: int = 30, b: int = 2000, snr: float | None = 25) -> str:
    """The name of a single-shell condition."""
    return f"{directions} directions, b={b}" + (f", SNR {snr}" if snr else "")


def _lesions() -> Iterator[Condition]:
    for count, b in (30, 1000), (20, 2000):
        patients = Patients(count, b, 1000)
        yield Condition(protocol(count, b, None), patients, Lesions(patients), ("msmt",))


def _injuries() -> Iterator[Condition]:
    for name in SHORT_BRAINS:
        yield Condition(name, Stored(f"{name}/dwi"), Injuries(), ("msmt",))


def _subjects() -> Iterator[Condition]:
    for seed, (count, b) in enumerate([(20, 2000), (30, 1000)], start=1820):
        source = Subjects("isbi2013", seed, ((b, count),))
        yield Condition(protocol(count, b, None), source, PlantedLoss(source), ("msmt",))


def _lobes() -> Iterator[Condition]:
    control = Control(20, 1000, 1000)
    yield Condition(protocol(20, 1000, None), control, Lobes(control), ("csd", "denoised-csd"))


def _rescans() -> Iterator[Condition]:
    """SS3T-CSD fails on 12 directions."""
    for name, more in ("20dir", (rescans.SS3T,)), ("12dir", ()):
        head = rescans.Rescans(name)
        yield Condition(name, head, head, ("msmt", *more))


def _halves() -> Iterator[Condition]:
    for name in (*_CROPS, "slices_8shell", LONG_BRAIN):
        more = ("msmt",) * (name in _CROPS)
        yield Condition(name, Stored(f"{name}/dwi"), SameFibres(), ("csd", BLUNT_CSD, *more))


def _bundles() -> Iterator[Condition]:
    """The protocols share one turn of the geometry, so that they can be compared."""
    for count, b in TRACKED:
        source, name = Geometry("isbi2013", 1700, ((b, count),)), protocol(count, b, None)
        yield Condition(name, source, BundleTracks(source), ("csd", "denoised-csd"))


def _fibercup() -> Iterator[Condition]:
    for number in (1, 2):
        source = Stored(f"fibercup/acq-{number}_b-1500")
        yield Condition(f"FiberCup {number}", source, FibercupTracks(), ("csd", "denoised-csd"))


def _streamlines() -> Iterator[Condition]:
    for name in (*SHORT_BRAINS, LONG_BRAIN):
        yield Condition(name, Stored(f"{name}/dwi"), BrainTracks(), ("csd",))
    yield Condition(CUT_BRAIN, Stored(f"{LONG_BRAIN}/dwi"), BrainTracks(0.25), ("csd",))


def _tissues() -> Iterator[Condition]:
    for name in (*SHORT_BRAINS, LONG_BRAIN):
        yield Condition(name, Stored(f"{name}/dwi"), BrainTissues())


def _act() -> Iterator[Condition]:
    source = Geometry("isbi2013", 1700, ((1000, 30),))
    yield Condition(protocol(30, 1000, None), source, Act(source))


def _dispersion() -> Iterator[Condition]:
    for count, b in TRACKED:
        source = Fanned("isbi2013", 1830, ((b, count),))
        yield Condition(protocol(count, b, None), source, Spread(source))


def _voxels() -> Iterator[Condition]:
    """Small phantoms with a known count of fibres."""
    compared: dict[str, Any] = {
        f"curved bundles, {protocol(count, b)}": Bundles(seed=s, shells=((b, count),), shape=_SHAPE)
        for s, (count, b) in enumerate([(30, 2000), (15, 2000), (30, 1000)], start=1300)
    }
    for snr in (30, 20, 10):
        yield Condition(f"ISBI 2012, SNR {snr}", Isbi(snr), Voxelwise(), (*_MRTRIX, "rumba-tv"))
    for setting in (30, 2000, 25), (10, 2000, 25), (6, 2000, 25), (15, 2000, 10), (30, 3000, 10):
        compared[f"unrelated pairs, {protocol(*setting)}"] = _pairs()[setting]
    compared[UNRELATED] = _unrelated()
    compared["unrelated mixtures"] = Unrelated(seed=1200, kinds=_MIXED, count=3 * _REPEATS)
    for name, source in compared.items():
        yield Condition(name, source, Voxelwise(), _MRTRIX if "pairs" in name else ("csd",))
    yield from (Condition(name, source, Voxelwise()) for name, source in _hard_cases())
    for count, b in TRACKED:
        source = Geometry("isbi2013", 1700, ((b, count),))
        yield Condition(f"thin fibres, {protocol(count, b, None)}", source, Thin(source))


def _hard_cases() -> Iterator[tuple[str, Any]]:
    """Where the tissue or the noise strays from what the default method assumes."""
    tissues: dict[str, dict] = {
        "fewer, wider crossings": {"tangled": False},
        "three shells of 20 directions": {"shells": ((1000, 20), (2000, 20), (3000, 20))},
        "response varies by 15%": {"variation": 0.15},
        "dispersed by 15°": {"spread": 15},
        "tensor signal": {"gaussian": True},
        "infant, b=1000": {"gaussian": True, "diffusivity": 1.5, "shells": ((1000, 30),)},
        "ex vivo, b=6000": {"gaussian": True, "diffusivity": 0.3, "shells": ((6000, 30),)},
        "SNR 10": {"snr": 10},
    }
    noises: dict[str, dict] = {
        "bias field of 3 to 1": {"bias": 3.0},
        "denoised": {"denoised": True},
        "noise-free": {"snr": inf},
    }
    for first, variants in (1400, tissues), (1601, noises):
        for seed, (name, options) in enumerate(variants.items(), start=first):
            yield name, Bundles(seed=seed, shape=_SHAPE, **options)
    yield "no shells, b from 500 to 3000", UnshelledBundles(seed=1450, shape=_SHAPE)
    yield "oedema", Oedema(1800, _SHAPE)
    for kind in NOISE_KINDS:
        yield f"{kind}, {protocol(60, 3000, 10)}", Floor(1810, _SHAPE, 3000, 10, kind)
    kinds = tuple(Kind(f"{spread}°", (1,), spread=spread) for spread in (0, 10, 15, 20, 25))
    yield "single fibres, dispersed", Unrelated(seed=1501, snr=50, kinds=kinds, count=3 * _REPEATS)


def _ablation() -> Iterator[Condition]:
    methods = (OURS, *(ours.WITHOUT + term for term in ours.terms()))
    chosen = {"lesions": list(_lesions())[-1], "lobes": (lobes := next(_lobes()))}
    chosen["lobes"] = replace(lobes, trial=replace(lobes.trial, voxels=4000))
    chosen["20dir"] = next(_rescans())
    chosen["curved"] = next(c for c in _voxels() if c.name == "SNR 10")
    chosen |= {"subjects": next(_subjects()), "halves": next(_halves())}
    chosen["dispersion"] = next(_dispersion())
    yield from (replace(c, name=name, methods=methods, peers=()) for name, c in chosen.items())


def _unrelated() -> Unrelated:
    return Unrelated(seed=1100, kinds=_BASIC, count=8 * _REPEATS)


def _pairs() -> dict[tuple[int, int, int], Unrelated]:
    """The paper's two equal fibres, by directions, b and SNR. Its standard protocol is first."""
    swept = [(count, 2000, 25) for count in (30, *DIRECTIONS)]
    swept += [(count, b, 25) for count in SWEPT_DIRECTIONS for b in BVALS]
    swept += [(count, 2000, snr) for count in SWEPT_DIRECTIONS for snr in SNRS]
    swept += [(30, b, snr) for b in SUM_BVALS for snr in SNRS]
    kinds = tuple(Kind(f"{angle}°", (1, 1), (angle, angle)) for angle in ANGLES)
    return {
        (count, b, snr): Unrelated(
            seed=seed, shells=((b, count),), snr=snr, kinds=kinds, count=_REPEATS, training=True
        )
        for seed, (count, b, snr) in enumerate(dict.fromkeys(swept), start=1000)
    }


def _paper() -> Iterator[Condition]:
    methods = ("l2l0-k3", "l2l1-tuned", "l2l1", "l2l2")
    for setting, source in _pairs().items():
        peers = (*_MRTRIX, "rumba") if setting == (30, 2000, 25) else ("csd",)
        yield Condition(protocol(*setting), source, Voxelwise(), peers, methods)
    methods = ("l2l0-k5", "l2l0-k3", "l2l1", "l2l2")
    yield Condition(UNRELATED, _unrelated(), Voxelwise(), methods=methods)
    for name, stem in SUBSAMPLED.items():
        yield Condition(name, Subsampled(stem, (30, 20)), Voxelwise(), _MRTRIX, methods)


UNRELATED = "unrelated voxels"
SUBSAMPLED = {name: f"{name}/dwi" for name in _CROPS} | {"FiberCup": "fibercup/acq-1_b-2000"}
PARTS: dict[str, Callable[[], Iterator[Condition]]] = {
    part.__name__.removeprefix("_"): part
    for part in (
        *(_lesions, _injuries, _subjects, _lobes, _rescans, _halves, _bundles, _fibercup),
        *(_streamlines, _tissues, _act, _dispersion, _voxels, _ablation, _paper),
    )
}
USUAL = tuple(part for part in PARTS if part not in ("ablation", "paper"))


def select(parts: Collection[str], peers: Collection[str] = ALL_PEERS) -> list[Condition]:
    """The conditions of the chosen parts, with only the chosen peers."""
    return [
        replace(condition, part=part, peers=tuple(p for p in condition.peers if p in peers))
        for part in parts
        for condition in PARTS[part]()
    ]

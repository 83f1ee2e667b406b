"""One response from those of many scans, which a few bad ones cannot move."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from pydra_fodl0.io.store import versioned
from pydra_fodl0.io.store.formats import response_fields
from pydra_fodl0.model.signal.response import Response, Tissue
from pydra_fodl0.model.signal.scheme import group_shells

OUTLIER_SCORE = 3.5  # robust standard deviations from the median
LEAST_PEERS = 3
LEAST_SPREAD = {"axial": 8e-5, "radial": 4e-5}  # mm²/s: sound scans of one protocol differ so much


@dataclass(frozen=True)
class Pooled:
    """A mean response, and what it rests on."""

    response: Response
    used: list[str]
    counts: list[int]
    """How many of those scans have each shell."""
    left_out: dict[str, str]
    """The reason for each other scan."""
    warnings: list[str]


def stands_out(values: np.ndarray, least_spread: float) -> np.ndarray:
    """Which values are outliers, going by the median and the median absolute deviation."""
    if len(values) < LEAST_PEERS:
        return np.zeros(len(values), bool)
    deviations = np.abs(values - np.median(values))
    return deviations > OUTLIER_SCORE * max(1.4826 * np.median(deviations), least_spread)


def pool_responses(responses: Mapping[str, Response], faults: Mapping[str, str]) -> Pooled:
    """Average each shell over the scans that have it, but for those that stand out in any.

    Scans with `faults` are left out too, unless there is no other.
    """
    sound = {name: response for name, response in responses.items() if name not in faults}
    left_out = {name: fault for name, fault in faults.items() if sound or name not in responses}
    unlike = _unlike(sound or responses)
    if len(unlike) < len(sound or responses):  # or else there is no majority to go by
        left_out |= unlike
    used = {name: response for name, response in responses.items() if name not in left_out}
    shell_of, owners = _shells(used)
    bvals, axial, radial = (
        np.bincount(shell_of, np.hstack([getattr(one, name) for one in used.values()]))
        / np.bincount(shell_of)
        for name in ("bvals", "axial", "radial")
    )
    s0 = float(np.mean([one.s0 for one in used.values()]))
    tissue = _mean_tissue([one.tissue for one in used.values() if one.tissue], bvals)
    counts = [len(set(owners[shell_of == shell])) for shell in range(shell_of.max() + 1)]
    warnings = _describe_shells(bvals, counts, len(used))
    if not sound:
        first = next(iter(responses))
        warnings.append(
            "Every scan has a serious finding, so the response may be wrong. Repair the scans, and "
            f"run this level again with --overwrite. In {first}: {faults[first]}"
        )
    mean = Response(bvals, axial, radial, s0, tissue)
    return Pooled(mean, list(used), counts, dict(sorted(left_out.items())), warnings)


def save_pooled(path: Path, pooled: Pooled) -> None:
    """Write a ``response.json`` that also says where it came from."""
    origin = {"scans": pooled.used, "scans_per_shell": pooled.counts, "left_out": pooled.left_out}
    stored = response_fields(pooled.response) | {"warnings": pooled.warnings} | origin
    versioned.save_document(path, "response", stored)


def _mean_tissue(tissues: list[Tissue], bvals: np.ndarray) -> Tissue | None:
    """The median of each of its values, which a few patients cannot move far."""
    if not tissues:
        return None
    grey = np.median([np.interp(bvals, one.bvals, one.grey) for one in tissues], axis=0)
    names = [field.name for field in fields(Tissue) if field.name not in ("bvals", "grey")]
    scales = {name: float(np.median([getattr(one, name) for one in tissues])) for name in names}
    return Tissue(tuple(bvals), tuple(grey), **scales)


def _describe_shells(bvals: np.ndarray, counts: list[int], total: int) -> list[str]:
    if set(counts) == {total}:
        return []
    shells = (f"b = {b:.0f} is in {count}" for b, count in zip(bvals, counts, strict=True))
    return [
        f"The {total} scans differ in their shells: {', '.join(shells)}. Each shell was averaged "
        "over the scans that have it. Compare only scans with the same shells, or choose those "
        "that all scans share, with --shells at every level."
    ]


def _shells(responses: Mapping[str, Response]) -> tuple[np.ndarray, np.ndarray]:
    """For each shell of each scan: the study's shell that it falls on, and the scan's name."""
    bvals = [response.bvals for response in responses.values()]
    return group_shells(np.hstack(bvals)), np.repeat(list(responses), list(map(len, bvals)))


def _unlike(responses: Mapping[str, Response]) -> dict[str, str]:
    shell_of, owners = _shells(responses)
    unlike: dict[str, str] = {}
    for name, least_spread in LEAST_SPREAD.items():
        values = np.hstack([getattr(response, name) for response in responses.values()])
        for shell in range(shell_of.max() + 1):
            peers, whose = values[shell_of == shell], owners[shell_of == shell]
            for index in np.flatnonzero(stands_out(peers, least_spread)):
                unlike.setdefault(
                    str(whose[index]),
                    f"Its {name} diffusivity is {peers[index]:.3g} mm²/s, where the median of "
                    f"the scans with that shell is {np.median(peers):.3g}.",
                )
    return unlike

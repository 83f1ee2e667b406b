"""From a series of volumes to the model's voxels. Files and arrays both come this way."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import INFO, SERIOUS, WARNING, Finding, as_record, findings_of
from pydra_fodl0.io.read.alignment import judge_alignment
from pydra_fodl0.io.read.gradients import GradientTable
from pydra_fodl0.io.read.volumes import Volumes
from pydra_fodl0.model.compute.threads import map_blocks
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.tensor import fit_tensors
from pydra_fodl0.model.signal.voxels import Rows, Voxels, gather, scatter
from pydra_fodl0.quality.audit import audit_series
from pydra_fodl0.quality.levels import typical_volumes
from pydra_fodl0.quality.mask import brain_mask
from pydra_fodl0.quality.messages import Evidence
from pydra_fodl0.quality.repair import Repair
from pydra_fodl0.quality.sample import Series, Stack, finite
from pydra_fodl0.quality.table.coverage import judge_coverage

_BLOCK_VALUES = 1 << 20  # of the grid, that are normalised at once
_FEW_UNUSABLE = 1e-3  # of the mask: a raw scan has about so many stray zeros at most
_RIM_VOLUMES = 32  # the most that are read to see how steady the rim of the mask is
_LARGEST_RATIO = 1e3  # of a weighted signal to S0: beyond it, S0 is as good as zero


Sink = Callable[[tuple[int, int]], tuple[Rows, Callable[[int, np.ndarray], None]]]
"""Given a shape: an empty matrix, and ``write(start, rows)`` to fill it."""


@dataclass(frozen=True, eq=False)
class Scan:
    """What is known of a scan after one pass over its volumes."""

    anatomy: np.ndarray
    """(X, Y, Z) float32 mean of the unweighted volumes, in which NaN counts as zero."""
    mean_weighted: np.ndarray
    """(X, Y, Z) the same for the weighted volumes."""
    affine: np.ndarray
    scheme: Scheme
    notes: dict[str, Any]
    """Names, warnings and counts, ready for JSON."""
    weighted: tuple[bool, ...] = ()
    """Which volumes of its `Stack` are those of `scheme`."""


def summarise(
    series: Iterable[np.ndarray],
    stack: Stack,
    shape: tuple[int, ...],
    affine: np.ndarray,
    table: GradientTable,
    volumes: Volumes,
    name: str,
    keep: Callable[[np.ndarray], None] | None = None,
) -> Scan:
    """Average the flat volumes of `series`, and hand those in use to `keep`, which fills `stack`.

    The averages are for finding the brain, so they pass over a volume that would spoil them.
    """
    used = volumes.weighted | volumes.unweighted
    weighted, scheme = volumes.weighted[used], volumes.scheme
    sums, levels = np.zeros((2, int(np.prod(shape[:3]))), np.float32), []
    with np.errstate(all="ignore"):
        for index, stored in enumerate(series):
            if used[index]:
                values = volume = stored.astype(np.float32, copy=False)
                if not np.isfinite(level := values.mean()):
                    level = (values := finite(values)).mean(dtype=float)
                levels.append(level)
                sums[int(volumes.weighted[index])] += values
                if keep:
                    keep(volume)
        chosen = typical_volumes(np.array(levels), weighted, scheme.shell_of)
        if not np.array_equal(chosen, [~weighted, weighted]):
            sums[:] = 0
            for kind, index in np.argwhere(chosen).tolist():
                sums[kind] += finite(stack.row(index))
        sums /= chosen.sum(axis=1, keepdims=True, dtype=np.float32)
    notes = {
        "scan": name,
        "gradient_table": table.bvec_name,
        "gradient_frame": table.frame,
        "volumes": _count_volumes(volumes.weighted, volumes.unweighted),
        **as_record(volumes.warnings),
    }
    anatomy, mean_weighted = (image.reshape(shape[:3], order="F") for image in sums)
    return Scan(anatomy, mean_weighted, affine, scheme, notes, tuple(weighted.tolist()))


def _count_volumes(weighted: np.ndarray, unweighted: np.ndarray) -> dict[str, Any]:
    return {
        "total": len(weighted),
        "weighted": int(weighted.sum()),
        "unweighted": int(unweighted.sum()),
        "left_out": np.flatnonzero(~(weighted | unweighted)).tolist(),
    }


def find_mask(scan: Scan, stack: Stack) -> tuple[np.ndarray, list[Finding]]:
    """(X, Y, Z) bool: the automatic mask, and any doubts about it."""
    shell_of = scan.scheme.shell_of
    fullest = np.flatnonzero(scan.weighted)[shell_of == np.argmax(np.bincount(shell_of))]
    return brain_mask(
        scan.anatomy,
        scan.mean_weighted,
        scan.affine,
        bvals=scan.scheme.bvals,
        read_shell=lambda indices: stack.columns(
            indices, fullest[:: 1 + len(fullest) // _RIM_VOLUMES]
        ),
    )


def usable_voxels(scan: Scan, mask: np.ndarray) -> np.ndarray:
    """The voxels of `mask` that have finite values and a positive S0."""
    is_finite = np.isfinite(scan.anatomy) & np.isfinite(scan.mean_weighted)
    usable = mask & is_finite & (scan.anatomy > np.abs(scan.mean_weighted) / _LARGEST_RATIO)
    if not usable.any():
        raise InputError(
            f"{scan.notes['scan']} has no usable voxel in the mask: each has a NaN or infinite "
            "value, or no positive unweighted signal. Check the scan and the mask in a viewer."
        )
    return usable


def select(
    scan: Scan,
    stack: Stack,
    mask: np.ndarray,
    mask_warnings: Sequence[str],
    sink: Sink,
    *,
    mend: bool,
    threads: int,
) -> tuple[Voxels, Scan]:
    """Check, mend and normalise the voxels of a mask. Also gives the scan as they have it.

    Its notes gain what ``fit.json`` says of the scan, and the ``residuals`` for the report.
    """
    weighted, notes = np.array(scan.weighted), scan.notes
    total, table = notes["volumes"]["total"], notes["gradient_table"]
    numbers = np.delete(np.arange(total), notes["volumes"]["left_out"])
    checked = usable_voxels(scan, mask)
    spacing = np.linalg.norm(scan.affine[:3, :3], axis=0)
    series = Series(
        stack, scan.anatomy, scan.mean_weighted, checked, scan.scheme, weighted, spacing, threads
    )
    audit = audit_series(series)
    is_mended = mend and audit.can_repair
    evidence = Evidence(audit, numbers, total, notes["scan"], table, is_mended)
    repair = audit.repair if is_mended else Repair.nothing(weighted)
    kept = np.ones_like(audit.undefined) & (repair.has_enough() if is_mended else ~audit.undefined)
    scan = _repaired(scan, series, repair, numbers)
    usable = usable_voxels(scan, checked if kept.all() else scatter(kept, checked))
    voxels = _normalise(scan, usable, series, repair, sink, threads)

    counts = {"grid": mask.size, "mask": int(mask.sum())}
    counts |= {"unusable": counts["mask"] - len(voxels), "fitted": len(voxels)}
    warnings = [*findings_of(notes), *mask_warnings]
    if counts["unusable"]:
        message = (
            f"{counts['unusable']:,} of the {counts['mask']:,} voxels in the mask have no positive "
            f"unweighted signal in {notes['scan']}, or too few values that are not NaN, infinite "
            "or blank. They are zero in the outputs."
        )
        is_few = counts["unusable"] < _FEW_UNUSABLE * counts["mask"]
        warnings.append(Finding("unusable-voxels", INFO if is_few else WARNING, message))
    if repair.weighted.sum() < weighted.sum():  # what is left may cover the sphere worse
        left = judge_coverage(scan.scheme.directions, f"what is left of {table}")
        warnings += [one for one in left if one.severity == SERIOUS or len(scan.scheme) == 6]
    frame = notes["gradient_frame"]
    turns, angles, rotations = judge_alignment(
        voxels, audit, numbers, repair.weighted, table, frame
    )
    shares, motion = audit.lost * is_mended, audit.motion
    added = {
        "voxel_counts": counts,
        **as_record([*warnings, *(finding for finding, _ in evidence.findings()), *turns]),
        "checks": [asdict(check) for check in (*evidence.checks(), *angles)],
        "missing": {
            "voxels": int(np.count_nonzero(voxels.lost)),
            "share": float(voxels.lost.mean()),
            "by_volume": evidence.by_volume(shares, 5),
        },
        "motion": {"mm": evidence.by_volume(motion.distances, 2), "limit": round(motion.limit, 2)},
        "table_rotation": rotations,
        "residuals": evidence.residuals() | {"columns": numbers[repair.weighted].tolist()},
    }
    return voxels, replace(scan, notes=scan.notes | added)


def _repaired(scan: Scan, series: Series, repair: Repair, numbers: np.ndarray) -> Scan:
    """The scan with the S0, the scheme and the counts of volumes that a repair leaves."""
    with np.errstate(all="ignore"):
        s0 = repair.s0(series)
    kept = repair.weighted[np.array(scan.weighted)]
    n_b0 = int(repair.unweighted.sum())
    scheme = Scheme(scan.scheme.bvals[kept], scan.scheme.directions[kept], n_b0)
    roles = np.zeros((2, scan.notes["volumes"]["total"]), bool)
    roles[:, numbers] = repair.weighted, repair.unweighted
    notes = scan.notes | {"volumes": _count_volumes(*roles)}
    return replace(scan, anatomy=s0, scheme=scheme, notes=notes)


def _normalise(
    scan: Scan, usable: np.ndarray, series: Series, repair: Repair, sink: Sink, threads: int
) -> Voxels:
    """Repair and divide by S0 the `usable` voxels, which are among the series', in blocks."""
    indices, among = np.flatnonzero(usable.T), np.flatnonzero(gather(usable, series.usable))
    s0, count = gather(scan.anatomy, usable), len(scan.scheme)
    signal, write = sink((len(s0), count))
    tensors = np.empty((len(s0), 6), dtype=np.float32)
    missing = np.zeros((len(s0), -(-count // 8)), np.uint8)

    def work(first: int, last: int) -> None:
        start, stop = map(int, np.searchsorted(indices, [first, last]))
        if start < stop:
            some = slice(start, stop)
            with np.errstate(over="ignore"):
                rows, lost = repair.apply(
                    series.stack.columns(indices[some]), s0[some], among[some]
                )
            np.clip(rows, -_LARGEST_RATIO, _LARGEST_RATIO, out=rows)
            tensors[some] = fit_tensors(rows, scan.scheme)
            if lost is not None:
                missing[some] = np.packbits(lost, axis=1)
            write(start, rows)

    map_blocks(work, usable.size, max(_BLOCK_VALUES // len(series.weighted), 8192), threads)
    lacking = missing if missing.any() else None
    return Voxels(signal, s0, tensors, usable, scan.affine, scan.scheme, lacking)

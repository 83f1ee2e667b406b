"""From a series of volumes to the model's voxels. Files and arrays both come this way."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import SERIOUS, WARNING, Check, Finding, as_record, findings_of
from pydra_fodl0.io.read.evidence import Evidence
from pydra_fodl0.io.read.gradients import GradientTable, frame_axes
from pydra_fodl0.io.read.mends import describe_mends
from pydra_fodl0.io.read.volumes import Volumes
from pydra_fodl0.model.compute.threads import map_blocks
from pydra_fodl0.model.signal.scheme import Scheme
from pydra_fodl0.model.signal.tensor import fit_tensors
from pydra_fodl0.model.signal.voxels import Rows, Voxels, gather
from pydra_fodl0.quality.audit import Audit, audit_series
from pydra_fodl0.quality.coherence import LEAST_GAIN, find_mends
from pydra_fodl0.quality.levels import typical_volumes
from pydra_fodl0.quality.mask import brain_mask
from pydra_fodl0.quality.repair import Repair
from pydra_fodl0.quality.sample import draw_sample

_BLOCK = 8192  # voxels of the grid that are normalised at once
_RIM_VOLUMES = 32  # the most that are read to see how steady the rim of the mask is
_LARGEST_RATIO = 1e3  # of a weighted signal to S0: beyond it, S0 is as good as zero


class Stack(Protocol):
    """The N volumes of a scan that are in use, weighted or not, as float32."""

    def row(self, index: int, /) -> np.ndarray:
        """One volume, flat, with the first axis running fastest."""

    def columns(self, indices: np.ndarray, rows: np.ndarray | None = None, /) -> np.ndarray:
        """(k, N) a copy of the values at rising flat indices of the grid, or those of some rows."""


Sink = Callable[[tuple[int, int]], tuple[Rows, Callable[[int, np.ndarray], None]]]
"""Given a shape: an empty matrix, and ``write(start, rows)`` to fill it."""


@dataclass(frozen=True, eq=False)
class Scan:
    """What is known of a scan after one pass over its volumes."""

    anatomy: np.ndarray
    """(X, Y, Z) float32 mean of the unweighted volumes. Not finite where one of them is not."""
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
                volume, level = with_level(stored.astype(np.float32, copy=False))
                levels.append(level)
                sums[int(volumes.weighted[index])] += volume
                if keep:
                    keep(volume)
        chosen = typical_volumes(np.array(levels), weighted, scheme.shell_of)
        if not np.array_equal(chosen, [~weighted, weighted]):
            sums *= 0  # what is not finite stays so
            for kind, index in np.argwhere(chosen).tolist():
                sums[kind] += stack.row(index)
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


def with_level(volume: np.ndarray) -> tuple[np.ndarray, float]:
    """A volume, or zeros if it has no finite value, and the mean of its finite values."""
    if np.isfinite(mean := volume.mean()):
        return volume, float(mean)
    finite = np.where(np.isfinite(volume), volume, 0)
    return volume if finite.any() else finite, float(finite.mean(dtype=float))


def _count_volumes(weighted: np.ndarray, unweighted: np.ndarray) -> dict[str, Any]:
    return {
        "total": len(weighted),
        "weighted": int(weighted.sum()),
        "unweighted": int(unweighted.sum()),
        "left_out": np.flatnonzero(~(weighted | unweighted)).tolist(),
    }


def find_mask(scan: Scan, stack: Stack) -> np.ndarray:
    """(X, Y, Z) bool: the automatic mask."""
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
    finite = np.isfinite(scan.anatomy) & np.isfinite(scan.mean_weighted)
    usable = mask & finite & (scan.anatomy > np.abs(scan.mean_weighted) / _LARGEST_RATIO)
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
    mask_warnings: list[str],
    sink: Sink,
    *,
    mend: bool,
    threads: int,
) -> tuple[Voxels, Scan]:
    """Check, mend and normalise the voxels of a mask. Also gives the scan as they have it.

    Its notes gain ``voxel_counts``, ``findings``, ``checks`` and ``residuals``.
    """
    weighted, notes = np.array(scan.weighted), scan.notes
    used = ~np.isin(np.arange(notes["volumes"]["total"]), notes["volumes"]["left_out"])
    audit = _audit(scan, stack, usable_voxels(scan, mask))
    repair = audit.repair if mend and not audit.table_is_wrong else None
    names = {"scan": notes["scan"], "table": notes["gradient_table"]}
    evidence = Evidence(audit, used, **names, is_mended=repair is not None)
    repair = repair or Repair.nothing(weighted)
    scan = _repaired(scan, stack, repair, used)
    voxels = _normalise(scan, usable_voxels(scan, mask), stack, repair, sink, threads)

    counts = {"grid": mask.size, "mask": int(mask.sum())}
    counts |= {"unusable": counts["mask"] - len(voxels), "fitted": len(voxels)}
    warnings = [*findings_of(notes), *mask_warnings]
    if counts["unusable"]:
        warnings.append(
            Finding(
                "unusable-voxels",
                WARNING,
                f"{counts['unusable']:,} of the {counts['mask']:,} voxels in the mask have a NaN "
                f"or infinite value, or no positive unweighted signal, in {notes['scan']}. They "
                "are zero in the outputs.",
            )
        )
    flips, coherence = _check_axes(scan, voxels, can_help=not audit.table_is_wrong)
    findings = evidence.findings() + flips
    added = {
        "voxel_counts": counts,
        **as_record([*warnings, *findings]),
        "checks": [asdict(check) for check in (*evidence.checks(), coherence)],
        "residuals": evidence.residuals()
        | {"columns": np.flatnonzero(used)[repair.weighted].tolist(), "places": {}},
    }
    return voxels, replace(scan, notes=scan.notes | added)


def _audit(scan: Scan, stack: Stack, usable: np.ndarray) -> Audit:
    weighted, spacing = np.array(scan.weighted), np.linalg.norm(scan.affine[:3, :3], axis=0)
    sample = draw_sample(scan.anatomy, scan.mean_weighted, usable, stack.columns, len(weighted))
    return audit_series(sample, scan.scheme, weighted, spacing)


def _repaired(scan: Scan, stack: Stack, repair: Repair, used: np.ndarray) -> Scan:
    """The scan with the S0, the scheme and the counts of volumes that a repair leaves."""
    with np.errstate(all="ignore"):
        s0 = repair.s0(lambda index: stack.row(index).reshape(scan.anatomy.shape, order="F"))
    kept = repair.weighted[np.array(scan.weighted)]
    n_b0 = int(repair.unweighted.sum())
    scheme = Scheme(scan.scheme.bvals[kept], scan.scheme.directions[kept], n_b0)
    roles = np.zeros((2, len(used)), bool)
    roles[:, used] = repair.weighted, repair.unweighted
    notes = scan.notes | {"volumes": _count_volumes(*roles)}
    return replace(scan, anatomy=s0, scheme=scheme, notes=notes)


def _normalise(
    scan: Scan, usable: np.ndarray, stack: Stack, repair: Repair, sink: Sink, threads: int
) -> Voxels:
    """Mend and divide by S0, a block at a time."""
    indices = np.flatnonzero(usable.T)
    s0 = gather(scan.anatomy, usable)
    signal, write = sink((len(s0), len(scan.scheme)))
    tensors = np.empty((len(s0), 6), dtype=np.float32)

    def work(first: int, last: int) -> None:
        start, stop = map(int, np.searchsorted(indices, [first, last]))
        if start < stop:
            block = indices[start:stop]
            slices = np.unravel_index(block, usable.shape, order="F")[repair.axis]
            with np.errstate(over="ignore"):
                rows = repair.apply(stack.columns(block), slices)
                rows = np.divide(rows, s0[start:stop, None], order="C")
            np.clip(rows, -_LARGEST_RATIO, _LARGEST_RATIO, out=rows)
            tensors[start:stop] = fit_tensors(rows, scan.scheme)
            write(start, rows)

    map_blocks(work, usable.size, _BLOCK, threads)
    return Voxels(signal, s0, tensors, usable, scan.affine, scan.scheme)


def _check_axes(scan: Scan, voxels: Voxels, *, can_help: bool) -> tuple[list[Finding], Check]:
    """Advice to flip or swap the table's axes, unless its fault is one that no flip can help."""
    name, frame = scan.notes["gradient_table"], scan.notes["gradient_frame"]
    mends, gain = find_mends(voxels, frame_axes(scan.affine, frame)) if can_help else ([], None)
    check = Check(
        "flip_gain", "Coherence gained by flipping or swapping axes", gain, high=LEAST_GAIN
    )
    if not mends:
        return [], check
    return [
        Finding("flipped-axis", SERIOUS, describe_mends(mends, name, frame, scan.affine))
    ], check

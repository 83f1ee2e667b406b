"""What a header says, in the same terms for every format."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.grids import SCANNER, trim_shape
from pydra_fodl0.io.read.gradients import GradientTable
from pydra_fodl0.io.read.image.payload import PIECE, Payload
from pydra_fodl0.io.read.limits import MAX_HEADER_BYTES, check_size, describe_shape


@dataclass(frozen=True, eq=False, kw_only=True)
class Image:
    """A checked header. No voxel has been read."""

    path: Path
    shape: tuple[int, ...]
    """Three spatial axes in the order of storage, then those others that are longer than one."""
    affine: np.ndarray
    oriented: bool
    """Whether the header gives the affine. If not, it is a guess."""
    space: int = SCANNER
    """NIfTI's code for the world of `affine`."""
    payload: Payload
    volume_axis: int = 3
    """How many spatial axes run faster in the file than the volumes do."""
    backwards: bool = False
    """Whether the last volume is stored first."""
    scaling: tuple[float, float] = (1.0, 0.0)
    """Slope and intercept."""
    table: Callable[[], GradientTable] | None = None
    """Reads the header's own table. A faulty one matters only to those who ask for it."""
    declared_affine: np.ndarray | None = None
    """That of an MRtrix header's own grid, before its layout reorders the axes."""
    warnings: list[str]

    def volumes(self, scratch: Path | None = None) -> Iterator[np.ndarray]:
        """Each volume, scaled and flat, first axis fastest. The last step checks any checksum.

        Volumes that are interleaved in the file are sorted in a nameless file in `scratch`.
        """
        size, count = math.prod(self.shape[:3]), math.prod(self.shape[3:])
        in_order = count == 1 or (self.volume_axis == 3 and not self.backwards)
        stored = self.payload.read(repeat(size, count)) if in_order else self._sorted(scratch)
        with np.errstate(over="ignore"):
            slope, intercept = np.array(self.scaling, dtype=np.float32)
        for volume in stored:
            volume = volume.astype(np.float32) if volume.dtype.char == "e" else volume  # float16
            yield volume if (slope, intercept) == (1, 0) else volume * slope + intercept

    def _sorted(self, scratch: Path | None) -> Iterator[np.ndarray]:
        """One pass over the file, with a piece of it in memory, however large the scan."""
        size, count = math.prod(self.shape[:3]), self.shape[3]
        run = math.prod(self.shape[: self.volume_axis])  # voxels of a volume that lie together
        step = max(PIECE // (4 * run * count), 1) * run
        group = count if step * count * 4 <= PIECE else 1
        tiles = [(at, first) for at in range(0, size, step) for first in range(0, count, group)]
        pieces = self.payload.read(min(step, size - at) * group for at, _ in tiles)
        with tempfile.TemporaryFile(dir=scratch) as spill:
            for piece, (at, first) in zip(pieces, tiles, strict=True):
                parts = piece.reshape(-1, group, run).swapaxes(0, 1)
                for index, part in enumerate(np.ascontiguousarray(parts), first):
                    spill.seek((index * size + at) * piece.itemsize)
                    spill.write(part.tobytes())
            for index in range(count)[:: -1 if self.backwards else 1]:
                spill.seek(index * size * piece.itemsize)
                yield np.frombuffer(spill.read(size * piece.itemsize), piece.dtype)


def arrange(path: Path, sizes: list[int], spatial: list[int]) -> tuple[tuple[int, ...], int]:
    """The checked shape and `volume_axis`, from the sizes in stored order and the spatial axes."""
    others = [axis for axis, size in enumerate(sizes) if axis not in spatial and size != 1]
    shape = trim_shape(tuple(sizes[axis] for axis in spatial + others))
    check_size(shape, str(path))
    if len(shape) > 4:
        raise InputError(
            f"{path} is a {len(shape)}D image ({describe_shape(shape)}), but a diffusion scan is "
            "4D and a mask is 3D. Is it the right image?"
        )
    return shape, sum(axis < others[0] for axis in spatial) if others else 3


def header_lines(path: Path, stream: BinaryIO) -> Iterator[bytes]:
    """The lines of a header in text. The caller stops at its end."""
    room = MAX_HEADER_BYTES
    while line := stream.readline(room + 1):
        room -= len(line)
        if room < 0:
            raise InputError(
                f"The header of {path} is past the limit of {MAX_HEADER_BYTES // 10**6} MB, or "
                "has no end. Convert the image again."
            )
        yield line


@contextmanager
def interpreting(path: Path, *faults: type[Exception]) -> Iterator[None]:
    """Turn a failure to make sense of a header into an `InputError` that names the file."""
    faults += (ValueError, LookupError, OverflowError)
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except faults as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{path} has a corrupt header ({cause}). Convert it again.") from None

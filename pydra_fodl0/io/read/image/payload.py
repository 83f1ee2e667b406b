"""An image's stored numbers, unpacked in pieces so that memory follows the data, not the header."""

import bz2
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import igzip
from isal.igzip_lib import IsalError

from pydra_fodl0.errors import InputError
from pydra_fodl0.io.read.limits import describe_shape
from pydra_fodl0.io.read.source import GZIP_MAGIC, check_readable, open_input, take_unpacked

PIECE = 1 << 24  # bytes asked for at once
_BEST_PACKING = {"raw": 1, "text": 8, "gzip": 1032, "bzip2": 50_000_000}  # none expands by more


@dataclass(frozen=True)
class Payload:
    """Where the numbers are, and how they are packed."""

    path: Path
    dtype: np.dtype
    """``bool`` stands for single bits, the highest of each byte first."""
    encoding: str
    """``raw``, ``gzip``, ``bzip2`` or ``text``."""
    offset: int
    """Bytes to skip after unpacking."""
    start: int = 0
    """Bytes to skip before unpacking."""
    tail: int = 0
    """If not zero, the numbers are the last so many bytes after unpacking, whatever `offset`."""

    def check_holds(self, shape: tuple[int, ...]) -> None:
        """Refuse a file that is too short for an image of this shape."""
        check_readable(self.path)
        bits = 1 if self.dtype == bool else 8 * self.dtype.itemsize
        size = self.path.stat().st_size
        room = _BEST_PACKING[self.encoding] * (size - self.start) - self.offset
        if min(self.offset, self.start) < 0 or math.prod(shape) * bits > 8 * room:
            raise InputError(
                f"{self.path} is truncated: its {size:,} bytes cannot hold the "
                f"{describe_shape(shape)} image that its header claims. Copy it again."
            )

    def read(self, counts: Iterable[int]) -> Iterator[np.ndarray]:
        """So many numbers at each step. The last step checks the checksum of a packed file."""
        spare = np.empty(0, bool)
        ready = take_unpacked(self.path) if (self.encoding, self.start) == ("gzip", 0) else None
        offset = self._unpacked_size(ready) - self.tail if self.tail else self.offset
        with open_stream(self.path, self.encoding, self.start, ready) as stream:
            if offset < 0:
                raise EOFError
            stream.seek(offset + (self.start if self.encoding in ("raw", "text") else 0))
            for count in counts:
                if self.encoding == "text":
                    yield _read_words(stream, count)
                elif self.dtype == bool:
                    packed = _read_exactly(stream, (count - len(spare) + 7) // 8)
                    bits = np.unpackbits(np.frombuffer(packed, np.uint8)).view(bool)
                    wanted, spare = np.split(np.concatenate([spare, bits]), [count])
                    yield wanted
                else:
                    raw = _read_exactly(stream, count * self.dtype.itemsize)
                    yield np.frombuffer(raw, self.dtype)
            while stream.read(PIECE):
                pass

    def _unpacked_size(self, ready: bytes | None) -> int:
        """By a pass over the file: gzip's own count wraps at 4 GB, and covers one member."""
        with open_stream(self.path, self.encoding, self.start, ready) as stream:
            return sum(map(len, iter(lambda: stream.read(PIECE), b"")))


def whole_file_encoding(path: Path) -> str:
    """``gzip`` or ``raw``, whatever the file is called."""
    with open_input(path) as file:
        return "gzip" if file.read(2) == GZIP_MAGIC else "raw"


@contextmanager
def open_stream(
    path: Path, encoding: str | None = None, start: int = 0, ready: bytes | None = None
) -> Iterator[BinaryIO]:
    """The file's plain bytes, which may be `ready`. Damage in them raises `InputError`."""
    encoding = encoding or whole_file_encoding(path)
    with open_input(path) as file:
        try:
            yield BytesIO(ready) if ready else _unpacked(file, encoding, start)
        except EOFError:
            raise InputError(f"{path} is truncated: it ends too early. Copy it again.") from None
        except (OSError, IsalError) as error:  # type: ignore[misc]
            raise InputError(f"{path} is corrupt ({error}). Copy it again.") from None


def _unpacked(file: BinaryIO, encoding: str, start: int) -> Any:
    file.seek(start)
    if encoding == "gzip":
        return igzip.IGzipFile(fileobj=file)
    return bz2.BZ2File(file) if encoding == "bzip2" else file


def _read_exactly(stream: BinaryIO, size: int) -> bytes:
    pieces = []
    while size:
        pieces.append(stream.read(min(size, PIECE)))
        if not pieces[-1]:
            raise EOFError
        size -= len(pieces[-1])
    return b"".join(pieces)


def _read_words(stream: BinaryIO, count: int) -> np.ndarray:
    try:
        numbers = np.fromfile(stream, float, count, sep=" ")
    except ValueError:
        raise OSError("it has a word among its numbers") from None
    if len(numbers) < count:
        raise EOFError
    return numbers

"""Whether a saved file was cut short, as by a broken copy. Only its two ends are read."""

import json
import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import nibabel as nib


def is_damaged(path: Path) -> bool:
    """Whether a file is gone, empty or lacks its end. A link that is not fetched is not."""
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            return not (size and _IS_WHOLE.get(path.suffix, lambda *_: True)(file, size))
    except FileNotFoundError:
        return not path.is_symlink()
    except PermissionError:
        return False
    except (OSError, ValueError, KeyError, zlib.error, nib.wrapstruct.WrapStructError):
        return True


def _nifti_size(start: bytes) -> int:
    """The bytes that a header promises, its own included."""
    kind = nib.Nifti2Header if nib.Nifti2Header.may_contain_header(start) else nib.Nifti1Header
    header = kind(start[: kind.sizeof_hdr], check=False)
    voxels = math.prod(header.get_data_shape())
    return header.get_data_offset() + voxels * header.get_data_dtype().itemsize


def _is_whole_gzip(file: BinaryIO, size: int) -> bool:
    """Gzip ends with the length of what it holds."""
    promised = _nifti_size(zlib.decompressobj(31).decompress(file.read(4096), 540))
    return int.from_bytes(_last(file, size, 4), "little") == promised % 2**32


def _last(file: BinaryIO, size: int, count: int) -> bytes:
    file.seek(max(size - count, 0))
    return file.read()


_IS_WHOLE: dict[str, Callable[[BinaryIO, int], bool]] = {
    ".gz": _is_whole_gzip,
    ".nii": lambda file, size: _nifti_size(file.read(540)) <= size,
    ".npz": lambda file, size: zipfile.is_zipfile(file),
    ".json": lambda file, size: json.load(file) is not None,
    ".html": lambda file, size: b"</html>" in _last(file, size, 64),
    ".txt": lambda file, size: _last(file, size, 1) == b"\n",
    # HDF5's superblock, in the version that h5py writes, has the file's length at byte 40.
    ".pam5": lambda file, size: 0 < int.from_bytes(file.read(48)[40:], "little") <= size,
}

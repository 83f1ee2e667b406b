"""The types of the files that tasks take and give."""

from pathlib import Path

from fileformats.generic import Directory, File
from fileformats.medimage import Nifti, NiftiGz

# An image that is not what its name says still gets in, so that the reader can judge it.
Image = NiftiGz | Nifti | File
# These have no type in fileformats, which takes new ones only inside its own namespace.
Store = Directory  # of arrays, with their digest in manifest.json
Npz = File


def path_of(file: File | None) -> Path | None:
    """The path of an optional input."""
    return None if file is None else Path(file)

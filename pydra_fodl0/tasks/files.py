"""The types of the files that tasks take and give."""

from pathlib import Path
from typing import Any

from fileformats.generic import Directory, File
from fileformats.medimage import Nifti, NiftiGz

from pydra_fodl0.io.names import REFINED_IMAGES

# An image that is not what its name says still gets in, so that the reader can judge it.
Image = NiftiGz | Nifti | File
# These have no type in fileformats, which takes new ones only inside its own namespace.
Store = Directory  # of arrays, with their digest in manifest.json
Npz = File


def image_types(*names: str) -> dict[str, Any]:
    """The type of each output image. Those that only ``refined`` gives may be None."""
    return {name: NiftiGz | None if name in REFINED_IMAGES else NiftiGz for name in names}


def path_of(file: File | None) -> Path | None:
    """The path of an optional input."""
    return None if file is None else Path(file)

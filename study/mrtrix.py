"""MRtrix, on one thread, in a scratch folder."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np


@dataclass(frozen=True)
class Mrtrix:
    """Commands and images in one folder, on one grid."""

    folder: Path
    affine: np.ndarray

    def run(self, *words: object) -> str:
        """Run a command, with a fixed seed, and return what it prints."""
        command = [*map(str, words), "-quiet", "-force", "-nthreads", "0"]
        seeded = os.environ | {"MRTRIX_RNG_SEED": "1"}
        done = subprocess.run(command, cwd=self.folder, env=seeded, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
        return done.stdout

    def write(self, name: str, array: np.ndarray) -> str:
        """Store an image, and return its name."""
        nib.Nifti1Image(array.astype(np.float32), self.affine).to_filename(self.folder / name)
        return name

    def write_series(self, data: np.ndarray, bvals: np.ndarray, bvecs: np.ndarray) -> list[str]:
        """Store a series and its world-frame table, and return the words that pass both."""
        np.savetxt(self.folder / "dwi.b", np.column_stack([bvecs, bvals]))
        return [self.write("dwi.nii", data), "-grad", "dwi.b"]

    def read(self, name: str) -> np.ndarray:
        """An image, with zero for NaN. MRtrix keeps the axes of its input, which is checked."""
        image = nib.Nifti1Image.from_filename(self.folder / name, mmap=False)
        if not np.allclose(image.affine, self.affine, atol=1e-2):
            raise RuntimeError(f"MRtrix wrote {name} on another grid")
        return np.nan_to_num(image.get_fdata(dtype=np.float32))

    def tensors(self, series: list[str], mask: np.ndarray) -> tuple[np.ndarray, ...]:
        """FA, mean diffusivity and the principal direction of the voxels in `mask`."""
        self.run("dwi2tensor", *series, "tensor.nii", "-mask", self.write("within.nii", mask))
        outputs = "-fa", "fa.nii", "-adc", "md.nii", "-vector", "axes.nii"
        self.run("tensor2metric", "tensor.nii", *outputs, "-modulate", "none")
        return tuple(self.read(name) for name in outputs[1::2])


@contextmanager
def scratch(affine: np.ndarray) -> Iterator[Mrtrix]:
    """MRtrix in a folder that is removed afterwards."""
    with TemporaryDirectory(prefix="fodl0-study-") as folder:
        yield Mrtrix(Path(folder), affine)


@cache
def version() -> str:
    """The installed release."""
    return subprocess.check_output(["mrinfo", "-version"], text=True).split()[2]

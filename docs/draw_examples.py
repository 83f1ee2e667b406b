"""Redraw the pictures of report.md: ``python -m docs.draw_examples DWI WORK``.

`DWI` is the scan that the page credits, with its tables beside it. The fits are left in `WORK`.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np
from PIL import Image

from pydra_fodl0.cli import main
from tests.report.browser import Browser

FIGURES = Path(__file__).with_name("figures")


def leave_alone(data: np.ndarray, bvecs: np.ndarray) -> None:
    """The scan as it came."""


def mirror(data: np.ndarray, bvecs: np.ndarray) -> None:
    bvecs[0] *= -1


def darken(data: np.ndarray, bvecs: np.ndarray) -> None:
    data[..., 7] *= 0.6
    data[:, :, [14, 16, 22], 15] *= 0.3


def move(data: np.ndarray, bvecs: np.ndarray) -> None:
    data[..., 13:] = np.roll(data[..., 13:], 2, axis=1)


def put_out_of_step(data: np.ndarray, bvecs: np.ndarray) -> None:
    bvecs[:, 9:] = np.roll(bvecs[:, 9:], 1, axis=1)


# Each planted fault, and the parts of its report to show.
EXAMPLES: dict[str, tuple[Callable[[np.ndarray, np.ndarray], None], dict[str, str]]] = {
    "good": (leave_alone, {"top": "#summary", "bundles": "#bundles .slices", "slices": "#viewer"}),
    "mirrored": (mirror, {"top": "#summary", "bundles": "#bundles .slices"}),
    "dark": (
        darken,
        {
            "verdict": "#verdict",
            "residuals": "#residuals figure",
            "repair": "#fault-dropped-slice .pair",
        },
    ),
    "moved": (move, {"motion": "#motion"}),
    "slipped": (put_out_of_step, {"verdict": "#verdict"}),
}


def report_of(dwi: Path, plant: Callable[[np.ndarray, np.ndarray], None], folder: Path) -> Path:
    image, stem = nib.load(dwi), str(dwi).removesuffix(".nii.gz")
    data, bvecs = image.get_fdata(dtype=np.float32), np.loadtxt(f"{stem}.bvec")
    plant(data, bvecs)
    folder.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, image.affine), folder / "dwi.nii")
    np.savetxt(folder / "dwi.bvec", bvecs)
    (folder / "dwi.bval").write_bytes(Path(f"{stem}.bval").read_bytes())
    if status := main(["fit", str(folder / "dwi.nii"), str(folder / "out"), "--overwrite"]):
        sys.exit(status)
    return folder / "out" / "report.html"


def draw(dwi: Path, work: Path) -> None:
    for name, (plant, parts) in EXAMPLES.items():
        report = report_of(dwi, plant, work / name)
        browser = Browser(work / "profile")
        browser.open(report, size=(1000, 720))
        browser.wait_for("#stills.on-paper")
        for part, selector in parts.items():
            picture = Image.fromarray(browser.picture(selector).astype(np.uint8))
            picture.save(FIGURES / f"report-{name}-{part}.webp", quality=70)
        browser.close()


if __name__ == "__main__":
    draw(Path(sys.argv[1]), Path(sys.argv[2]).absolute())

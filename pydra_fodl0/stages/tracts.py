"""Named tracts on a finished fit."""

import warnings
from pathlib import Path

from pydra_fodl0.findings import INFO, findings_of
from pydra_fodl0.io.store import versioned
from pydra_fodl0.tracts import names
from pydra_fodl0.tracts.names import Sources


def measure_tracts(
    peaks: Path,
    fitted_mask: Path,
    folder: Path,
    *,
    density: Path | None = None,
    fa: Path | None = None,
    md: Path | None = None,
    summary: Path | None = None,
    atlas: Path | None = None,
    bundles: Path | None = None,
    template: Path | None = None,
    labels: Path | None = None,
    keep_misregistered: bool = False,
    threads: int = 1,
) -> tuple[Path | None, ...]:
    """Measure density, FA and MD along each bundle of an atlas, or of the scan's own.

    After a bad registration the measures are n/a, and each finding is raised as a warning.
    """
    from pydra_fodl0.tracts.outputs import Reference, write_tracts  # slow, and no fit needs it

    given = {"mask": fitted_mask, "peaks": peaks, "density": density, "fa": fa, "md": md}
    reference = Reference.read(Sources(atlas, bundles, template, labels, keep_misregistered))
    fit = versioned.load_document(summary, "fit") if summary else {}
    images = {name: path for name, path in given.items() if path}
    record = write_tracts(images, fit, reference, folder, str(fit.get("scan", "scan")), threads)
    for finding in findings_of(record):
        if finding.severity != INFO:
            warnings.warn(finding.message, stacklevel=2)
    made = (names.TABLE, names.PROFILES, names.PAGE, names.RECORD, names.BUNDLES, names.LABELS)
    return tuple(folder / name if (folder / name).exists() else None for name in made)

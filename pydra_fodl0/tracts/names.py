"""The files that measuring tracts reads and writes."""

from dataclasses import dataclass
from pathlib import Path

from pydra_fodl0.errors import InputError

TABLE, SIDECAR, PROFILES, PAGE = "tracts.tsv", "tracts.json", "tracts_profiles.csv", "tracts.html"
BUNDLES, LABELS, RECORD = "tracts_bundles", "tracts_labels.nii.gz", "tracts_record.json"
HELP = {
    "atlas": "folder with a .tck, .trk or .trx file for each bundle, all in one template's space",
    "bundles": "instead of an atlas, such a folder of bundles that are in the scan's space",
    "template": "white-matter or FA map in the atlas's space (default: made from the bundles)",
    "labels": "parcellation in the atlas's space, to carry onto the scan",
    "keep_misregistered": "give the measures even if the registration has a serious finding",
}


@dataclass(frozen=True)
class Sources:
    """The user's choices, as `HELP` describes them."""

    atlas: Path | None = None
    bundles: Path | None = None
    template: Path | None = None
    labels: Path | None = None
    keep_misregistered: bool = False

    def __post_init__(self) -> None:
        if not self.atlas and (self.template or self.labels):
            raise InputError("--template and --labels lie in an atlas's space, and need --atlas.")
        if bool(self.atlas) == bool(self.bundles):
            raise InputError(
                "Give either --atlas, for bundles in a template's space, or --bundles, for those "
                "in the scan's."
            )

    @property
    def folder(self) -> Path:
        """That of the bundles."""
        return Path(self.atlas or self.bundles or "")

"""Everything that a stage takes or gives, under a name that has one meaning.

A setting or a file of the user's keeps its name: ``mask`` is the one given, and ``sigma`` the
number. What a stage makes has another, and shows users its `Field.public` name.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from pydra_fodl0.io.names import IMAGES
from pydra_fodl0.settings import FILES, METHODS, SETTINGS, TYPES, Settings, help_of
from pydra_fodl0.tracts.names import HELP as TRACT_HELP


@dataclass(frozen=True)
class Field:
    """An input or output of a task or an interface."""

    kind: Any
    """A Python type, or one of `PATH_KINDS`."""
    help: str
    public: str = ""
    """Its name in tasks and interfaces, if that is another."""
    source: str = ""
    """The output that feeds it in a workflow, if that has another name."""
    is_optional: bool = False
    """Whether a stage may give None for it."""
    inside: str = ""
    """Its path in the stage's folder, if the function writes it but does not return it."""


PATH_KINDS = ("image", "json", "text", "file", "files", "store", "folder", "folders")
_GIVEN_IMAGES = ("dwi", "mask", "csf_mask", "sigma_map")

FOR_MRTRIX = {
    name: Field(kind, f"{text}, from the mrtrix export", is_optional=True, inside=f"mrtrix/{file}")
    for name, kind, file, text in [
        ("five_tissues", "image", "5tt.nii.gz", "the tissue image for tckgen -act"),
        ("response_csd", "text", "response_csd.txt", "the response for dwi2fod csd"),
        ("response_wm", "text", "response.txt", "white matter's response for msmt_csd"),
        ("response_gm", "text", "response_gm.txt", "grey matter's response for msmt_csd"),
        ("response_csf", "text", "response_csf.txt", "the response of CSF for msmt_csd"),
    ]
}
OF_TRACTS = {
    "tract_table": Field("file", "tracts.tsv: a row for each bundle", "table"),
    "tract_profiles": Field("file", "the measures along each tract, as in AFQ", "profiles"),
    "tract_page": Field("file", "the page of the registration and the tracts", "report"),
    "tract_record": Field("json", "the tracts' verdict, findings and checks", "record"),
    "carried_bundles": Field("folder", "the atlas's bundles in the scan's space", is_optional=True),
    "carried_labels": Field("image", "the parcellation on the scan's grid", is_optional=True),
}

FIELDS = {
    **{name: Field(TYPES[name], help_of(name)) for name in SETTINGS},
    **{name: Field("image" if name in _GIVEN_IMAGES else "file", help_of(name)) for name in FILES},
    **{
        image.product or name: Field(
            "image", image.help, name, is_optional=image.methods != METHODS or bool(image.needs)
        )
        for name, image in IMAGES.items()
    },
    "settings": Field(Settings, "the options to record"),
    "inputs": Field(dict, "the user's files, by role"),
    "warnings": Field(tuple[str, ...], "warnings to record beside the fit's own"),
    "scan": Field("store", "the checked and unpacked scan"),
    "scan_mask": Field("image", "the voxels to fit, on the scan's grid", "mask"),
    "voxels": Field("store", "the masked, normalised voxels"),
    "fitted_response": Field("json", "the single-fibre response", "response"),
    "csf_diffusivity": Field("json", "the diffusivity of CSF", "csf"),
    "dictionary": Field("file", "the atoms for the scan's gradient table"),
    "noise": Field("file", "the noise level of each voxel, and its floor"),
    "priors": Field(
        "json", "grey matter's diffusivity, and the other priors learnt from the scan", "grey"
    ),
    "chunks": Field(list[tuple[int, int]], "runs of voxels, to split the reconstruction over"),
    "chunk": Field(tuple[int, int], "first voxel and one past the last", source="chunks"),
    "part": Field("file", "the sparse coefficients of the chunk", "coefficients"),
    "parts": Field("files", "the sparse coefficients of each chunk", source="part"),
    "coefficients": Field("file", "the sparse coefficients"),
    "summary": Field("json", "fit.json: the settings, findings and warnings"),
    "export_folders": Field("folders", "a folder for each tool", "exports"),
    "report_page": Field("file", "the self-contained HTML report", "report"),
    "strict": Field(bool, "raise InputError, once all is written, if a finding is serious"),
    "checked_summary": Field("json", "the same fit.json, which has no serious finding", "summary"),
    **FOR_MRTRIX,
    **{name: Field("folder", TRACT_HELP[name]) for name in ("atlas", "bundles")},
    **{name: Field("image", TRACT_HELP[name]) for name in ("template", "labels")},
    "keep_misregistered": Field(bool, TRACT_HELP["keep_misregistered"]),
    **OF_TRACTS,
}
RESULTS = (
    *(image.product or name for name, image in IMAGES.items()),
    *("fitted_response", "coefficients", "summary", "report_page", "export_folders"),
    *FOR_MRTRIX,
)
"""The outputs of a whole fit."""


def by_public_name(names: Collection[str]) -> dict[str, str]:
    """From what users call each of these fields to its own name, which it keeps in a clash."""
    return {n if FIELDS[n].public in ("", *names) else FIELDS[n].public: n for n in names}

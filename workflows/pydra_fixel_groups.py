"""``fodl0 fixels`` as the Pydra task `FixelGroups`, and as a script with that command's options."""

import csv
import sys
from pathlib import Path

from fileformats.generic import Directory, File
from pydra.compose import python

from pydra_fodl0.cli import main

OUTPUTS = ["shared_response", "fod_template", "tracks", "density", "stats", "reports", "summaries"]


def fixel_groups(
    scans: list[File],
    masks: list[File | None],
    names: list[str],
    in_first: list[bool],
    response: File | None = None,
    template: File | None = None,
    template_options: str = "",
    register_options: str = "",
    count: int = 2_000_000,
    shuffles: int = 5000,
) -> tuple[File, File, File, Directory, Directory, list[File], list[File]]:
    """Contrast 1 is the first group over the second. A scan with a serious finding is left out.

    Pydra does not see the tables beside the scans: if they change, use a fresh cache.
    """
    groups = ["first" if first else "second" for first in in_first]
    with Path("subjects.tsv").open("w", newline="", encoding="utf-8") as file:
        rows = zip(names, groups, scans, masks, strict=True)
        csv.writer(file, delimiter="\t").writerows([("name", "group", "dwi", "mask"), *rows])
    options = {"response": response, "template": template, "count": count, "shuffles": shuffles}
    options |= {"template-options": template_options, "register-options": register_options}
    words = [f"--{name}={value}" for name, value in options.items() if value is not None]
    if status := main(["fixels", "subjects.tsv", "out", "--groups", "first", "second", *words]):
        raise RuntimeError(f"fodl0 fixels failed with status {status}, and printed the cause.")
    out = Path("out").absolute()
    return (
        *(File(out / name) for name in ("response.json", "template.mif", "tracks.tck")),
        *(Directory(out / name) for name in ("density", "stats")),
        *([File(out / "fits" / n / name) for n in names] for name in ("report.html", "fit.json")),
    )


FixelGroups = python.define(fixel_groups, outputs=OUTPUTS, name="FixelGroups")

if __name__ == "__main__" and (status := main(["fixels", *sys.argv[1:]])):
    sys.exit(status)

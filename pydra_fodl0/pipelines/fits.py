"""The fits that a pipeline starts from: finished ones, or those that it makes of scans."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydra_fodl0.bids.findings import findings_of
from pydra_fodl0.bids.names import MODEL
from pydra_fodl0.engine.request import Execution, Request
from pydra_fodl0.engine.results.added_exports import find_records
from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import Finding
from pydra_fodl0.io.names import RECORD
from pydra_fodl0.io.read.table.folders import find_scan
from pydra_fodl0.io.store import formats, versioned
from pydra_fodl0.pipelines.steps import Step
from pydra_fodl0.stages import exports


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished fit, of ``fodl0 fit`` or of the BIDS app."""

    path: Path
    """Its ``fit.json``."""
    record: dict[str, Any]
    findings: list[Finding]

    @classmethod
    def load(cls, path: Path) -> "Fit":
        with versioned.reading(path, "fit"):
            record = versioned.load_document(path, "fit")
            return cls(path.absolute(), record, findings_of(record))

    @property
    def prefix(self) -> str:
        return self.path.name.removesuffix(RECORD)

    @property
    def name(self) -> str:
        """A BIDS scan's entities, or else the folder's name."""
        return self.prefix.replace(f"_{MODEL}", "").strip("_") or self.path.parent.name

    def file(self, usual: str) -> Path:
        """One of its files, by the name that ``fodl0 fit`` gives it."""
        name = self.record.get("files", {}).get(usual)
        if not (name and (self.path.parent / name).is_file()):
            raise InputError(
                f"The fit in {self.path} has no {usual}. Fit the scan again, by the default method."
            )
        return self.path.parent / name

    @property
    def sources(self) -> list[Path]:
        """What `export` reads."""
        return [self.path, self.file("coefficients.npz"), self.file("response.json")]


def find_fits(place: Path) -> list[Fit]:
    """The finished fits at a record, or in the folder of a fit or a study. Empty for a scan."""
    if not place.exists():
        raise InputError(f"{place} does not exist.")
    try:
        records = find_records(place)
    except InputError as no_fit:
        try:
            find_scan(place)
        except InputError:
            raise no_fit from None
        return []
    return [Fit.load(path) for path in records]


def fit_scan(request: Request, nprocs: int | None) -> Fit:
    """Fit a scan, unless its result is there already."""
    from pydra_fodl0.engine.results.existing import is_finished
    from pydra_fodl0.engine.runner import run_fit

    if not is_finished(request):
        run_fit(request, Execution(nprocs=nprocs))
    return Fit.load(request.record)


def export(step: Step, sources: list[Path]) -> Path:
    """Write a fit's MRtrix export, leaving the fit's own folder as it is."""
    record, coefficients, response = sources
    saved = formats.load_coefficients(coefficients), formats.load_response(response)
    with versioned.reading(record, "fit"):
        source = exports.source_of(*saved, versioned.load_document(record, "fit"))
    return exports.write_exports(step.folder, ["mrtrix"], source)[0]

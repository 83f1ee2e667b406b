"""Failing a pipeline whose fit should not be used."""

from collections.abc import Sequence
from pathlib import Path

from pydra_fodl0.errors import InputError
from pydra_fodl0.findings import findings_of, serious
from pydra_fodl0.io.store.versioned import load_document


def check_findings(
    summary: Path,
    *,
    report_page: Path | None = None,
    fod: Path | None = None,
    export_folders: Sequence[Path] | None = None,
) -> Path:
    """Raise InputError if a finding is serious. The optional files are only waited for."""
    if found := serious(findings_of(load_document(summary, "fit"))):
        lines = "".join(f"\n{finding.code}: {finding.message}" for finding in found)
        raise InputError(
            f"The fit should not be used as it is: see {report_page or summary}.{lines}"
        )
    return summary

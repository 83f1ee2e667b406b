"""Running the group level: its files, and what it tells the user."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from pydra_fodl0.bids.dataset import Selection
from pydra_fodl0.bids.group import memo
from pydra_fodl0.bids.group.comparison import Comparison, compare, concerns, needing_a_look
from pydra_fodl0.bids.group.page import SHORT_LIST, draw_group
from pydra_fodl0.bids.group.rows import STATUSES, Row, read_rows
from pydra_fodl0.bids.group.table import make_sidecar, make_table, short_cause
from pydra_fodl0.bids.names import STUDY_RESPONSE, BidsScan
from pydra_fodl0.bids.pooling import Pooled, pool_responses, save_pooled
from pydra_fodl0.engine import folders
from pydra_fodl0.engine.progress.display import say
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.atomic import write_text
from pydra_fodl0.io.store import versioned
from pydra_fodl0.io.store.formats import load_response
from pydra_fodl0.provenance import file_digest

_OUTPUTS = _SELECTION, _TABLE, _SIDECAR, _PAGE, _RESPONSE = (
    "group_selection.json",
    "group_quality.tsv",
    "group_quality.json",
    "group_report.html",
    "group_response.json",
)


def run_group(
    scans: Sequence[BidsScan], out: Path, selection: Selection, *, overwrite: bool, dry: bool
) -> list[Row]:
    """Check and compare the scans, and name those that need a look."""
    if not overwrite and summarises_other_scans(out, selection):
        raise InputError(
            f"{_present(out)[-1]} exists, and was not made for these labels and filters. "
            "Pass --overwrite to replace it."
        )
    known = memo.Memo(out)
    rows = read_rows(scans, out, selection, known)
    if not any(row.status != "missing" or (out / row.scan.folder).exists() for row in rows):
        raise InputError(
            f"{out} holds no result for the chosen scans. Run the participant level first."
        )
    shared = out / STUDY_RESPONSE
    comparison = compare(rows, file_digest(shared) if shared.exists() else None)
    if dry:
        print(*(f"{row.scan.name}: would be included as {row.status}" for row in rows), sep="\n")
    else:
        _write(rows, comparison, out, selection, known, overwrite)
    _tell(rows, comparison, "nothing was written" if dry else str(out / _PAGE))
    return rows


def summarises_other_scans(out: Path, selection: Selection) -> bool:
    """Whether `out` has a summary of another choice of scans, or the user's files in its place."""
    try:
        earlier = versioned.load_document(out / _SELECTION, "group").get("selection")
    except InputError:
        earlier = None
    return bool(_present(out)) and earlier != asdict(selection)


def _present(out: Path) -> list[Path]:
    return [out / name for name in _OUTPUTS if os.path.lexists(out / name)]


def _write(
    rows: Sequence[Row],
    comparison: Comparison,
    out: Path,
    selection: Selection,
    known: memo.Memo,
    overwrite: bool,
) -> None:
    """Write every file out of sight, then move them all into place."""
    is_kept = os.path.lexists(out / _RESPONSE) and not overwrite  # other fits may rest on it
    pooled = None if is_kept else _mean_response(rows)
    kept = load_response(out / _RESPONSE) if is_kept else None
    response = pooled.response if pooled else kept
    staging = out / ".group.partial"
    with folders.claim(staging, shown=out, advice="try again"):
        try:
            versioned.save_document(staging / _SELECTION, "group", {"selection": asdict(selection)})
            write_text(staging / _TABLE, make_table(rows))
            write_text(staging / _SIDECAR, make_sidecar())
            write_text(staging / _PAGE, draw_group(rows, comparison, response))
            if pooled:
                save_pooled(staging / _RESPONSE, pooled)
            known.save(staging)
            # The selection first: it lets the same command finish the job.
            for name in (*_OUTPUTS, memo.NAME):
                if (staging / name).exists():
                    (staging / name).replace(out / name)
        finally:
            folders.clear(staging)
    for warning in pooled.warnings if pooled else ():
        say("warning", f"{_RESPONSE}: {warning}")
    if is_kept:
        say("", f"{out / _RESPONSE} is kept as it is. Pass --overwrite for a new one.")


def _mean_response(rows: Sequence[Row]) -> Pooled | None:
    """A response that was given says nothing about its scan, and counts only for want of others."""
    fits = {row: row.fit for row in rows if row.fit}
    own = [row for row, fit in fits.items() if not fit.given_response]
    chosen = own if any(not row.serious for row in own) else list(fits)
    if not chosen:
        return None
    doubts = {row.scan.name: row.serious[0].message for row in chosen if row.serious}
    return pool_responses({row.scan.name: fits[row].response for row in chosen}, doubts)


def _tell(rows: Sequence[Row], comparison: Comparison, page: str) -> None:
    flagged = needing_a_look(rows)
    for row in flagged[:SHORT_LIST]:
        status = "" if row.fit else f"{row.status}. "
        say(row.scan.name, status + " ".join(map(short_cause, concerns(row))))
    if flagged[SHORT_LIST:]:
        say("", f"and {len(flagged) - SHORT_LIST:,} more that need a look")
    for difference in comparison.differences:
        say("warning", difference)
    counts = Counter(row.status for row in rows)
    tally = ", ".join(f"{counts[status]:,} {status}" for status in STATUSES if counts[status])
    say("", f"{tally}; {sum(row.is_outlier for row in rows):,} marked as outliers: {page}")

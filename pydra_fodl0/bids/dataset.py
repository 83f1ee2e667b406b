"""The diffusion scans of a BIDS data set, raw or preprocessed."""

import json
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydra_fodl0.bids.names import BidsScan, parse_entities
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.read.source import unreadable

TABLE_SUFFIXES = ("dwi.bval", "dwi.bvec")
MASK_SUFFIXES = ("mask.nii.gz", "mask.nii")
_SCAN = re.compile(r"sub-[^/]+/(ses-[^/]+/)?dwi/sub-[^/]+_dwi\.nii(\.gz)?")
_LIKE_DWI = ("dwi", "dwis", "dmri", "dti", "diffusion")
_MOST_LISTED = 40


@dataclass(frozen=True)
class Selection:
    """Which scans to take. What is left empty does not narrow the choice."""

    participants: list[str] = field(default_factory=list)
    sessions: list[str] = field(default_factory=list)
    """Like the participants: given with or without the prefix, and kept sorted with it."""
    filters: dict[str, Any] = field(default_factory=dict)
    """PyBIDS entities and their values, and ``regex_search``. None is absent, and ``*`` present."""

    def __post_init__(self) -> None:
        for name, prefix in (("participants", "sub-"), ("sessions", "ses-")):
            labels = {prefix + label.removeprefix(prefix) for label in getattr(self, name)}
            object.__setattr__(self, name, sorted(labels))


def read_object(path: Path) -> dict[str, Any]:
    """The JSON object in a file."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, RecursionError, ValueError) as error:
        raise InputError(f"{path} cannot be read as JSON: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, in braces.")
    return content


def read_filters(path: Path) -> dict[str, Any]:
    """The ``dwi`` section of a filter file in the form that QSIPrep and fMRIPrep take.

    A file may have only sections for other kinds of image. It then asks nothing of these scans.
    """
    sections = read_object(path)
    misspelt = [name for name in sections if name != "dwi" and name.strip().lower() in _LIKE_DWI]
    if stray := misspelt + [name for name in sections if not isinstance(sections[name], dict)]:
        example = '{"dwi": {"acquisition": "hardi"}}'
        raise InputError(f'{path} has "{stray[0]}" as a section. A filter looks like {example}.')
    return sections.get("dwi", {})


def find_scans(root: Path, selection: Selection) -> list[BidsScan]:
    """The chosen magnitude series, sorted. Raises `InputError` if a label matches nothing."""
    participants, sessions = selection.participants, selection.sessions
    present = [folder.name for folder in root.glob("sub-*") if folder.is_dir()]
    if not present:
        raise InputError(f"{root} is not a BIDS data set: it has no sub-* folder.{_nearby(root)}")
    _check_labels(participants, present, f"{root} has no participant")

    files = sorted(_walk(root, participants or present))
    scans = [BidsScan(root, path) for path in files if _is_scan(path.relative_to(root))]
    if not scans:
        whose = f" of {_listed(participants)}" if participants else ""
        raise InputError(f"{root} has no diffusion scan{whose}: no dwi/*_dwi.nii[.gz] is there.")
    _check_labels(sessions, [s.session for s in scans if s.session], f"{root} has no scan in")
    passed = set(_query(root, selection) if selection.filters else files)
    chosen = [s for s in scans if s.dwi in passed and (not sessions or s.session in sessions)]
    if not chosen:
        raise InputError(
            f"No scan in {root} passes the filter {json.dumps(selection.filters)}.\n"
            f"The scans are: {_listed(scan.label for scan in scans)}."
        )
    return _with_companions(chosen, files)


def companion(scan: BidsScan, suffixes: tuple[str, ...]) -> Path | None:
    """The file that the inheritance principle picks: the nearest, then the most fully named."""
    ranked = defaultdict(list)
    for path in scan.companions:
        if path.name.endswith(suffixes):
            ranked[len(path.parts), len(parse_entities(path.name))].append(path)
    best = ranked[max(ranked)] if ranked else []
    if len(best) > 1:
        names = " and ".join(map(str, best))
        raise InputError(f"{names} apply equally to {scan.dwi.name}. Remove or rename one.")
    return best[0] if best else None


def _walk(root: Path, participants: list[str]) -> Iterator[Path]:
    """The entries of each folder that can hold a scan or a table that it inherits."""
    folders = [root / participant for participant in participants]
    yield from root.iterdir()
    while folders:
        folder = folders.pop()
        try:
            entries = [path for path in folder.iterdir() if not path.name.startswith(".")]
        except OSError as error:
            raise unreadable(folder, error) from None
        yield from entries
        is_top = folder.parent == root
        inner = (p for p in entries if p.name == "dwi" or (is_top and p.name.startswith("ses-")))
        folders += filter(Path.is_dir, inner)


def _query(root: Path, selection: Selection) -> list[Path]:
    """The scans that pass the filters. PyBIDS is slow to load and to index, so it sees no more."""
    from bids import BIDSLayout, BIDSLayoutIndexer

    wanted = "|".join(map(re.escape, selection.participants)) or "sub-[^/]+"
    others = re.compile(rf"^/(?!({wanted})(/ses-[^/]+)?(/dwi(/[^/]+_dwi\.nii(\.gz)?)?)?/?$)")
    indexer = BIDSLayoutIndexer(validate=False, ignore=[others], index_metadata=False)
    with warnings.catch_warnings(action="ignore"):  # about metadata, which is not read here
        layout = BIDSLayout(root, validate=False, config=["bids", "derivatives"], indexer=indexer)
    filters = dict(selection.filters)
    is_regex = str(filters.pop("regex_search", False)).lower() not in ("false", "none", "0", "")
    if unknown := filters.keys() - layout.get_entities().keys():
        raise InputError(
            f"The filter file names the unknown entity {_listed(unknown)}. Entities go by their "
            "long names, such as subject, session, acquisition, direction, run, space and desc."
        )
    try:
        query = {entity: _query_value(value, is_regex) for entity, value in filters.items()}
        found = layout.get(return_type="filename", regex_search=is_regex, **query)
    except (KeyError, RecursionError, TypeError, ValueError, re.error) as error:
        raise InputError(f"The filter {json.dumps(filters)} cannot be used: {error}") from error
    return [root / Path(name).relative_to(layout.root) for name in found]


def _query_value(value: Any, is_regex: bool) -> Any:
    from bids.layout import Query

    if isinstance(value, list):
        return [_query_value(item, is_regex) for item in value]
    if value is None or value == "*":
        return Query.NONE if value is None else Query.ANY
    if named := re.fullmatch(r"<?Query\.(\w+)(: \d>)?", str(value)):  # as fMRIPrep saves them
        return Query[named[1]]
    if is_regex:
        re.compile(str(value))
    return value


def _is_scan(relative: Path) -> bool:
    is_magnitude = parse_entities(relative.name).get("part", "mag") == "mag"
    return is_magnitude and _SCAN.fullmatch(relative.as_posix()) is not None


def _with_companions(scans: list[BidsScan], files: list[Path]) -> list[BidsScan]:
    in_folder = defaultdict(list)
    for path in files:
        if path.name.endswith(TABLE_SUFFIXES + MASK_SUFFIXES):
            in_folder[path.parent].append(path)
    completed = []
    for scan in scans:
        nearby = [path for folder in scan.dwi.parents for path in in_folder.get(folder, [])]
        completed.append(
            BidsScan(scan.root, scan.dwi, tuple(p for p in nearby if _applies(p, scan)))
        )
    return completed


def _applies(path: Path, scan: BidsScan) -> bool:
    """Whether a file is a table or brain mask that names nothing but what the scan does.

    A mask must name the scan's space too. So must a ``.bvec`` beside it, which otherwise belongs
    to the scan as it was before it was turned.
    """
    suffix, entities = path.name.rpartition("_")[2], parse_entities(path.name)
    is_mask = suffix in MASK_SUFFIXES and entities.pop("desc", None) == "brain"
    needs_space = is_mask or (suffix == "dwi.bvec" and path.parent == scan.dwi.parent)
    return (
        (is_mask or suffix in TABLE_SUFFIXES)
        and (entities.get("space") == scan.entities.get("space") or not needs_space)
        and entities.items() <= scan.entities.items()
    )


def _check_labels(wanted: list[str], present: list[str], fault: str) -> None:
    if missing := set(wanted) - set(present):
        raise InputError(f"{fault} {_listed(missing)}. It has: {_listed(present) or 'none'}.")


def _listed(names: Iterable[str]) -> str:
    ordered = sorted(set(names))
    rest = len(ordered) - _MOST_LISTED
    return ", ".join(ordered[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def _nearby(root: Path) -> str:
    """A hint at the data set that was probably meant."""
    found = [*root.glob("*/dataset_description.json"), *root.glob("../dataset_description.json")]
    return f" Did you mean {found[0].parent.resolve()}?" if found else ""

"""What a fit has to say about its scan: findings with stable codes, and figures with ranges."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

INFO, WARNING, SERIOUS = SEVERITIES = ("info", "warning", "serious")
_TAGGED = re.compile(rf"\[([a-z0-9-]+), ({'|'.join(SEVERITIES)})\] (.*)", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Finding(str):
    """One thing that the user should know about a fit.

    As a string it is its message, so it can stand in any list of warnings. To store one, use
    `as_record` or `tagged`: plain text has no code.
    """

    code: str
    """What kind of thing it is. Codes keep their meaning in later releases."""
    severity: str
    """``info``, ``warning``, or ``serious`` if the result should not be used as it is."""
    message: str

    def __new__(cls, code: str, severity: str, message: str) -> "Finding":
        return super().__new__(cls, message)

    def __reduce__(self) -> tuple[type, tuple[str, str, str]]:
        return type(self), (self.code, self.severity, self.message)


@dataclass(frozen=True)
class Check:
    """A figure, and the range in which it lies for a sound scan."""

    name: str
    title: str
    value: float | None
    """None if this scan cannot tell."""
    unit: str = ""
    low: float | None = None
    high: float | None = None
    passed: bool = field(init=False)

    def __post_init__(self) -> None:
        value, low, high = self.value, self.low, self.high
        within = value is None or (
            (low is None or value >= low) and (high is None or value <= high)
        )
        object.__setattr__(self, "passed", bool(within))


def serious(warnings: Iterable[str]) -> list[Finding]:
    """The findings for which a result should not be used as it is."""
    return [found for found in map(as_finding, warnings) if found.severity == SERIOUS]


def as_record(warnings: Iterable[str]) -> dict[str, list[Any]]:
    """The ``warnings`` and ``findings`` of a JSON document, each once. `findings_of` reads them."""
    found = dict.fromkeys(map(as_finding, warnings))
    return {"warnings": [one.message for one in found], "findings": list(map(asdict, found))}


def findings_of(record: Mapping[str, Any]) -> list[Finding]:
    """Those of ``fit.json`` or of a stage's document or archive, whichever release saved it."""
    known = {f["message"]: f for f in record.get("findings", ())}
    texts = dict.fromkeys([*record.get("warnings", ()), *known])
    return [
        Finding(known[text]["code"], known[text]["severity"], text)
        if text in known
        else as_finding(text)
        for text in texts
    ]


def tagged(warning: str) -> str:
    """A finding as one line, for a header, an archive or a task's input. `as_finding` reads it."""
    found = as_finding(warning)
    return f"[{found.code}, {found.severity}] {found.message}"


def as_finding(warning: str) -> Finding:
    """A finding as it is, or from its `tagged` line, or from text that was saved with no code."""
    if isinstance(warning, Finding):
        return warning
    if match := _TAGGED.fullmatch(text := str(warning)):
        return Finding(*match.groups())
    known = (key for key, phrase in _SAVED_WITHOUT_CODE.items() if re.search(phrase, text))
    return Finding(*next(known, ("other", WARNING)), text)


def name_volumes(which: Iterable[bool]) -> str:
    """The volumes that are set among all of a file's, for a message."""
    numbers = [index for index, is_set in enumerate(which) if is_set]
    return f"volume{'s' if numbers[1:] else ''} {listed(numbers)} (counting from 0)"


def listed(items: Sequence[object], between: str = ", ") -> str:
    """The first eight of some items, for a message."""
    more = f" and {len(items) - 8} more" if items[8:] else ""
    return between.join(map(str, items[:8])) + more


# Releases 0.1 and 0.2 saved these warnings as bare text. Their wording is past, so this is final.
_SAVED_WITHOUT_CODE = {
    ("dark-volume", SERIOUS): "which distorts every fit",
    ("no-unweighted-volume", SERIOUS): "no brighter than the weighted volumes",
    ("flipped-axis", SERIOUS): "probably has a flipped or",
    ("few-response-voxels", WARNING): "The response rests on",
    ("response-extrapolated", WARNING): "extrapolated to b =",
    ("response-without-b0", INFO): "has no b=0 row",
    ("response-shells-assumed", WARNING): "Assumed b =",
    ("no-csf", INFO): "No CSF was found",
    ("csf-mask-not-fluid", WARNING): "diffuses no faster than tissue",
    ("zero-vector", WARNING): "has a zero vector at a high b-value",
    ("b-values-scaled", WARNING): "vector's squared length",
    ("six-directions", WARNING): "too few to resolve a crossing",
    ("tables-disagree", WARNING): "give different directions",
    ("frame-in-doubt", WARNING): "was read in the FSL frame",
    ("vectors-not-rotated", WARNING): "has the vectors that eddy",
    ("vectors-inherited", WARNING): "which names no space",
    ("no-measurement-frame", WARNING): "has no measurement frame",
    ("gradients-not-unit", WARNING): "The longest gradient in",
    ("no-orientation", WARNING): "neither a qform nor an sform",
    ("qform-sform-disagree", WARNING): "The sform was used",
    ("unusable-voxels", WARNING): "have a NaN or infinite value",
    ("image-resampled", WARNING): "was resampled by nearest neighbour",
    ("mask-not-binary", WARNING): "is not binary",
    ("noise-map-filled", WARNING): "given the median of its other values",
    ("not-preprocessed", WARNING): "is not marked as preprocessed",
    ("option-ignored", INFO): "has no effect on the",
    ("export-limited", INFO): "export has no|TractSeg ignores|The exported responses cover",
    ("output-renamed", INFO): "is an input, so that output is named",
}

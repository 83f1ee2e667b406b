"""The command that repeats a fit, whether a command, a study or a pipeline started it."""

import shlex
from typing import Any

from pydra_fodl0.settings import DEFAULTS, FILES, METHODS, SETTINGS, flag_of

_BEFORE_THEY_EXISTED = {"fod_units": "fractions", "mend": False}


def settings_of(record: dict[str, Any]) -> dict[str, Any]:
    """Those of a ``fit.json``. One that is newer than the fit is as the fit behaved."""
    return vars(DEFAULTS) | _BEFORE_THEY_EXISTED | record["settings"]


def command_of(record: dict[str, Any]) -> str | None:
    """From the content of ``fit.json``. None for a reconstruction that is not ours."""
    settings, files = dict(record["settings"]), record["inputs"]
    if settings["method"] not in METHODS:
        return None
    # Named, since the table may no longer lie in the data set that told its frame.
    if "bvec" in files:
        settings["bvec_frame"] = record["gradient_frame"]
    lines = [["fodl0", "fit", files["dwi"], "OUT"]]
    lines += [[flag_of(role), files[role]] for role in FILES if role != "dwi" and role in files]
    for name in SETTINGS:
        default = getattr(DEFAULTS, name)
        value = settings.get(name, default)
        items = tuple(value) if isinstance(value, list | tuple) else (value,)
        if default not in (value, items):
            lines.append([flag_of(name), *([] if isinstance(value, bool) else map(str, items))])
    return " \\\n    ".join(map(shlex.join, lines))

"""What an engine needs to know of a stage, read from its function."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from pydra_fodl0.settings import FILES, SETTINGS, Settings
from pydra_fodl0.stages.fields import FIELDS, PATH_KINDS
from pydra_fodl0.stages.options import option_warnings, without_ignored

REQUIRED = inspect.Parameter.empty
_FROM_THE_ENGINE = ("folder", "threads", "progress")


@dataclass(frozen=True)
class Stage:
    """A function that writes into ``folder``. Its other parameters are named as in `FIELDS`."""

    task: str
    """The name of its Pydra task and its Nipype interface."""
    function: Callable[..., Any]
    outputs: tuple[str, ...]
    """What the function returns: one value, or a tuple in this order."""
    phase: str = ""
    """The heading under which ``fit.json`` counts its time."""
    doing: str = ""
    """What the command says while it runs."""
    is_needed: Callable[[Settings], Any] = lambda settings: True

    @property
    def help(self) -> str:
        return inspect.getdoc(self.function) or ""

    @cached_property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(self.function).parameters)

    def takes(self, name: str) -> bool:
        return name in self._parameters

    def inputs(self, *, by_role: bool = False) -> dict[str, Any]:
        """Each input's default, or `REQUIRED`. `by_role` puts the user's files for ``inputs``."""
        found = {n: p.default for n, p in self._parameters.items() if n not in _FROM_THE_ENGINE}
        if by_role and "inputs" in found:
            del found["inputs"]
            found |= dict.fromkeys(FILES) | {"dwi": REQUIRED}
        return found

    def run(self, given: Mapping[str, Any], **engine: Any) -> dict[str, Any]:
        """The outputs by name. `engine` has ``folder``, and any ``threads`` and ``progress``."""
        values = {name: _plain(name, value) for name, value in given.items()}
        settings = Settings(**{name: values[name] for name in SETTINGS if name in values})
        if self.takes("method"):
            for warning in option_warnings(settings):  # a stage alone has no record to put it in
                warnings.warn(str(warning), stacklevel=2)
            settings = without_ignored(settings)
        values.setdefault("inputs", {role: values.get(role) for role in FILES})
        values |= vars(settings) | engine
        result = self.function(**{n: value for n, value in values.items() if self.takes(n)})
        returned = [name for name in self.outputs if not FIELDS[name].inside]
        made = dict(zip(returned, result if len(returned) > 1 else [result], strict=True))
        left = {n: engine["folder"] / FIELDS[n].inside for n in self.outputs if n not in made}
        return made | {name: path if path.exists() else None for name, path in left.items()}


def _plain(name: str, value: Any) -> Any:
    """An engine's value as the functions take it."""
    kind = FIELDS[name].kind
    if value is None or kind not in PATH_KINDS:
        return tuple(value) if isinstance(value, list) else value
    return [Path(item) for item in value] if kind in ("files", "folders") else Path(value)

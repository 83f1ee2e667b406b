"""The large inputs that one stage after another loads. Stages in one process share a copy."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydra_fodl0.io.read.source import state_of
from pydra_fodl0.io.store import formats, voxels
from pydra_fodl0.model.signal.voxels import Voxels

Loaded = TypeVar("Loaded")

_LAST: dict[Callable, tuple[object, Any]] = {}  # by loader: the state of its files, and its result


def load_voxels(folder: Path) -> Voxels:
    """Not to be changed. Other voxels than the last mean another scan, so all else is let go."""
    return _load_once(voxels.load_voxels, Path(folder), _LAST.clear)


def load_coefficients(path: Path) -> formats.Reconstruction:
    """Not to be changed."""
    load = formats.load_coefficients
    return _load_once(load, Path(path), lambda: _LAST.pop(load, None))


def _load_once(load: Callable[[Path], Loaded], path: Path, forget: Callable[[], object]) -> Loaded:
    try:
        state = path.absolute(), [*map(state_of, sorted(path.glob("*")) or [path])]
    except OSError:  # the loader will say what is wrong
        return load(path)
    if (last := _LAST.get(load)) is None or last[0] != state:
        forget()
        last = _LAST[load] = state, load(path)
    return last[1]

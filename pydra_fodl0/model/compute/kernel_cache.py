"""Where compiled kernels are kept.

Each is one file, named by all that shaped its code, the CPU included. It appears in one step and
carries a checksum. With no index to share, processes need no lock and a folder may be read-only.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any
from uuid import uuid4

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_V3 = "avx avx2 bmi bmi2 cx16 f16c fma lzcnt movbe popcnt sahf sse3 sse4.1 sse4.2 ssse3 xsave"
PORTABLE = {
    "x86-64-v4": f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl",
    "x86-64-v3": _V3,
    "generic": "",
}
"""LLVM's names for whole families of CPUs, fastest first, and the features that each needs."""

_PACKAGE = Path(__file__).parents[2]
_INSTALLED = Path(__file__).parent / "__pycache__"
_CHOSEN = numba.config.CACHE_DIR and Path(numba.config.CACHE_DIR).absolute()  # tasks change folder
_IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*|.*)", re.MULTILINE)
_SWITCHES = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
_CHECKSUM_BYTES = 32


class KernelCache(NullCache):
    """One kernel's files. Unlike Numba's own cache, it loads without setting up the compiler."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for path in self._candidates(sig, target_context.codegen().magic_tuple()):
            with suppress(Exception):  # missing or damaged: it is compiled again
                loaded = CompileResult._rebuild(target_context, *_read(path))
                # A class that was pickled by value comes back as a copy, which no call matches.
                return loaded._replace(signature=loaded.signature.replace(args=tuple(sig)))
        return None

    def save_overload(self, sig: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            warnings.warn(f"{self._name} holds an address, so it is not kept.", stacklevel=1)
        elif folder := writable_folder():
            name = self._file_name(sig, compiled.codegen.magic_tuple())
            with suppress(OSError):  # a full folder costs the next run time, and no more
                _write(folder / name, compiled._reduce())

    def _candidates(self, sig: Any, target: tuple[str, str, str]) -> Iterator[Path]:
        """Code for this very CPU, and then for the families that it belongs to."""
        for folder in _folders():
            yield folder / self._file_name(sig, target)
        if numba.config.CPU_NAME is None:
            triple, _, features = target
            for family in families(features):
                for folder in (*_folders(), _INSTALLED):
                    yield folder / self._file_name(sig, (triple, family, ""))

    def _file_name(self, sig: Any, target: tuple[str, str, str]) -> str:
        versions = [library.__version__ for library in (numba, llvmlite, np)]
        switches = [getattr(numba.config, name) for name in (*_SWITCHES, "USING_SVML")]
        python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
        kinds = [_spell(kind) for kind in sig]
        key = _digest(kinds, target, register_floats(), versions, switches, python)
        return f"{self._name}.{target[1]}.{key}.nbc"


def applies(kernel: Any) -> bool:
    """Whether this Numba has the private parts on which `KernelCache` rests."""
    has_hooks = all(hasattr(CompileResult, name) for name in ("_reduce", "_rebuild"))
    return has_hooks and isinstance(getattr(kernel, "_cache", None), NullCache)


def families(features: str) -> list[str]:
    """Those whose code runs on a CPU with these features, which are in LLVM's form: ``+a,-b``."""
    has = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    return [family for family, needs in PORTABLE.items() if has.issuperset(needs.split())]


@cache
def register_floats() -> int:
    """How many float32 the kernels treat as one: 16 with AVX-512, and otherwise 8."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        features = "" if name in PORTABLE else get_host_cpu_features()
    return 16 if name == "x86-64-v4" or "x86-64-v4" in families(features) else 8


def writable_folder() -> Path | None:
    """Where new kernels go."""
    return next(filter(_is_writable, _folders()), None)


def source_digest(function: Callable[..., Any]) -> str:
    """Changes with the function's file, with any of ours that it imports, and with its closure."""
    waiting, sources = [Path(function.__code__.co_filename)], {}
    while waiting:
        if (path := waiting.pop()) not in sources:
            sources[path], imported = _scan(path)
            waiting += imported
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    values = [source_digest(v.py_func) if hasattr(v, "py_func") else dumps(v) for v in held]
    return _digest(function.__qualname__, sorted(sources.values()), values)


@cache
def _scan(path: Path) -> tuple[str, list[Path]]:
    """A file's digest, and the files of this package that it imports."""
    text = path.read_text(encoding="utf-8")
    package = ".".join(Path(os.path.relpath(path.parent, _PACKAGE.parent)).parts)
    modules = set()
    for origin, names in _IMPORT.findall(text):
        prefix = f"{resolve_name(origin, package)}." if origin else ""
        modules |= {prefix, *(prefix + name for name in re.findall(r"[\w.]+", names))}
    ours = [name.split(".")[1:] for name in modules if name.startswith(f"{_PACKAGE.name}.")]
    stems = [_PACKAGE.joinpath(*parts) for parts in ours]
    files = [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py")]
    return _digest(text), [file for file in files if file.is_file()]


def _spell(kind: Any) -> Any:
    """An argument's type in full. Numba's name for a named tuple leaves out its fields."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    names = getattr(kind, "instance_class", tuple), getattr(kind, "fields", ())
    return names, [_spell(member) for member in kind]


def _digest(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]


def _folders() -> Iterator[Path]:
    """The folders to read: each choice in turn, up to the first that can be written."""
    for choose in (_first_choice, _home_folder, _private_folder):
        try:
            folder = choose()
        except (OSError, RuntimeError):
            continue
        yield folder
        if _is_writable(folder):
            return


def _first_choice() -> Path:
    return _CHOSEN / "fodl0" if _CHOSEN else _INSTALLED


def _home_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fodl0"


def _private_folder() -> Path:
    """A temporary folder that only this user can write: what is found there is run."""
    if not hasattr(os, "getuid"):  # on Windows, each user has a temporary folder
        return Path(tempfile.gettempdir()) / "fodl0-numba"
    folder = Path(tempfile.gettempdir()) / f"fodl0-numba-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(folder)
    return folder


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK | os.X_OK)
    return False


def _read(path: Path) -> Any:
    data = path.read_bytes()
    checksum, payload = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, payload):
        raise ValueError(f"{path} is damaged.")
    return pickle.loads(payload)


def _write(path: Path, value: Any) -> None:
    payload = dumps(value)
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        partial.write_bytes(_checksum(path, payload) + payload)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name, so that one kernel's code under another's name counts as damage."""
    return hashlib.sha256(path.name.encode() + payload).digest()

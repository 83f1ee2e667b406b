"""What a result was made from: the code, its libraries and the input files."""

import hashlib
import platform
from contextlib import suppress
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from threading import Lock, Thread

from pydra_fodl0._version import __version__
from pydra_fodl0.errors import InputError
from pydra_fodl0.io.read.source import check_readable, state_of

_PACKAGE = Path(__file__).parent
_HASHING = Lock()
_LIBRARIES = ("pydra", "numpy", "scipy", "numba", "nibabel", "dipy")


@cache
def versions() -> dict[str, str]:
    """The versions of this package, of Python and of the libraries that shape a result."""
    libraries = {name: version(name) for name in _LIBRARIES}
    return {"pydra-fodl0": __version__, "python": platform.python_version(), **libraries}


@cache
def code_version() -> str:
    """The version, with a digest that changes whenever the source or a library's version does."""
    digest = hashlib.sha256(repr(versions()).encode())
    for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("templates/*")]):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return f"{__version__}+{digest.hexdigest()[:12]}"


def file_digest(path: Path) -> str:
    """SHA-256 of a file's contents, read once for as long as the file stays untouched.

    That of a detached header covers the file with its voxels too.
    """
    from pydra_fodl0.io.read.image import detached_data  # NumPy, which `hash_ahead` precedes

    digest = _own_digest(path)
    if data := detached_data(path):
        return hashlib.sha256((digest + _own_digest(data)).encode()).hexdigest()
    return digest


def _own_digest(path: Path) -> str:
    check_readable(path)
    with _HASHING:  # wait for `hash_ahead`, or a large scan would be read twice at once
        return _read_digest(path.resolve(), state_of(path))


def hash_ahead(path: Path) -> None:
    """Start on a file's digest on another thread. A fault is left for `file_digest` to report."""

    def work() -> None:
        with suppress(InputError, OSError):
            _own_digest(path)

    Thread(target=work, daemon=True).start()


@lru_cache(maxsize=4096)
def _read_digest(path: Path, _state: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        digest = hashlib.sha256()
        while piece := file.read(1 << 23):  # large pieces: each one has to wait for the GIL
            digest.update(piece)
        return digest.hexdigest()

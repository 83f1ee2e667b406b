"""Folders that one run at a time may use."""

import shutil
import tempfile
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout, lock_descriptor

from pydra_fodl0.errors import InputError

_LOCK = "lock"
_WAIT_SECONDS = 1  # a run that was just killed may not have gone yet
_LEASE_SECONDS = 30


@contextmanager
def claim(folder: Path, *, shown: Path, advice: str) -> Iterator[None]:
    """Make `folder` and hold it. Afterwards, what was made here is removed if it is empty.

    The lock cannot go stale: the system releases it when its owner dies, or else it lapses when
    it is not renewed. Messages name the folder that the user chose, `shown`.
    """
    made = [folder, *(parent for parent in folder.parents if not _exists(parent))]
    try:
        lock = _acquire(folder, shown, advice)
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / _LOCK).unlink()
            lock.release()
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()


def clear(folder: Path, keep: Container[Path] = ()) -> None:
    """Empty a claimed folder."""
    for path in folder.iterdir():
        if path.name == _LOCK or path in keep:
            continue
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def _acquire(folder: Path, shown: Path, advice: str) -> BaseFileLock:
    try:
        while True:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock = _lock_for(folder)
                lock.acquire()
                return lock
            except FileNotFoundError:
                if folder.exists():  # or else a run that has just ended took the folder with it
                    raise
    except Timeout:
        raise InputError(f"Another run is using {shown}. Wait for it, or {advice}.") from None
    except OSError as error:
        cause = "it is a file" if isinstance(error, NotADirectoryError) else error.strerror
        raise InputError(f"{shown} cannot be written: {cause}. Fix that, or {advice}.") from None


def _lock_for(folder: Path) -> BaseFileLock:
    """The system's lock, or a lease on a file system that has none, as on some clusters."""
    with tempfile.TemporaryFile(dir=folder) as probe, suppress(OSError):
        lock_descriptor(probe.fileno(), blocking=False)
        return FileLock(folder / _LOCK, timeout=_WAIT_SECONDS)
    return SoftFileLease(
        folder / _LOCK, lease_duration=_LEASE_SECONDS, timeout=_LEASE_SECONDS + 2 * _WAIT_SECONDS
    )


def _exists(path: Path) -> bool:
    with suppress(OSError):
        return path.exists()
    return False

"""What to fit, and how to run it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydra_fodl0.settings import DEFAULTS, FILES, Settings


def _same_name(name: str) -> str:
    return name


def _no_sidecars(record: dict[str, Any]) -> Mapping[str, str]:
    return {}


@dataclass(frozen=True)
class Request:
    """One scan, and where its result goes."""

    dwi: Path
    out: Path
    settings: Settings = DEFAULTS
    bval: Path | None = None
    bvec: Path | None = None
    grad: Path | None = None
    mask: Path | None = None
    csf_mask: Path | None = None
    response: Path | None = None
    sigma_map: Path | None = None
    overwrite: bool = False
    label: str = ""
    """Starts each message, when there are several scans."""
    rename: Callable[[str], str] = _same_name
    """From a file's usual name to the one it is published under. Both are relative to `out`."""
    sidecars: Callable[[dict[str, Any]], Mapping[str, str]] = _no_sidecars
    """From the record to the names and texts of further files to publish."""
    sidecar_names: tuple[str, ...] = ()
    """Those names, so that a clash is found before the fit."""
    warnings: tuple[str, ...] = ()
    """To record and report beside the fit's own."""

    def __post_init__(self) -> None:
        # Tasks change directory. Links stay unresolved: tables lie beside the link.
        for name in ("out", *FILES):
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, Path(path).absolute())

    @property
    def given(self) -> dict[str, Path]:
        """The input files that were named, by role."""
        return {role: path for role in FILES if (path := getattr(self, role))}

    @property
    def record(self) -> Path:
        """Where ``fit.json`` goes."""
        from pydra_fodl0.io.names import RECORD  # imports NumPy, which --help must not

        return self.out / self.rename(RECORD)


@dataclass(frozen=True)
class Execution:
    """How to run. No result depends on it."""

    work_dir: Path | None = None
    """Kept, so that a rerun can resume. If None, a temporary folder beside the result."""
    nprocs: int | None = None
    worker: str = "debug"
    sbatch_args: str = ""
    low_mem: bool = False
    """Whether one machine fits only one scan at a time."""


@dataclass(frozen=True)
class Outcome:
    """The contents of a scan's ``fit.json``, or else why it has none."""

    request: Request
    record: dict[str, Any] | None = None
    error: Exception | None = None

"""What the parts of the benchmark share: the scans, timers and the rows of the table."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

CORES = 2
ROOT = Path(__file__).resolve().parents[1]
PROGRAM = sys.executable, "-m", "pydra_fodl0"


@dataclass(frozen=True)
class Row:
    """One measure. It has a target if ``least`` or ``most`` is set."""

    measure: str
    timings: str
    value: float
    unit: str
    least: float | None = None
    most: float | None = None

    def __str__(self) -> str:
        target = ""
        if self.least is not None:
            target = f"at least {self.least:g}: {'met' if self.value >= self.least else 'missed'}"
        if self.most is not None:
            target = f"under {self.most:.3g}: {'met' if self.value < self.most else 'missed'}"
        return f"| {' | '.join(self.cells)} | {target} |"

    @property
    def cells(self) -> list[str]:
        """The row as the manual has it, without the target."""
        return [self.measure, self.timings, f"{self.value:.3g} {self.unit}"]


@dataclass
class Bench:
    """A scratch folder, and the scans to time."""

    folder: Path
    long_brain: Path
    short_brain: Path
    side: int
    """Of the phantom. The other simulated scans have their full size at 64."""
    repeats: int
    other: Path | None = None
    """The checkout of another release."""
    _fits: dict[Path, list[float]] = field(default_factory=dict)
    _chains: dict[Path, list[float]] = field(default_factory=dict)

    @property
    def out(self) -> Path:
        """Where the last fit wrote."""
        return self.folder / "out"

    def fit_command(self, scan: Path, *, report: bool = False) -> list[str]:
        """The command, after clearing its output folder, and with it the work folder."""
        shutil.rmtree(self.out, ignore_errors=True)
        options = ["--nprocs", str(CORES), *([] if report else ["--no-report"])]
        return [*PROGRAM, "fit", str(scan), str(self.out), *options]

    def in_turn(self, command: Callable[[], list], rounds: int) -> list[float]:
        """The median time of a command here, and in the `other` checkout if there is one.

        They take turns, so that a drifting machine slows both alike. Ours runs last.
        """
        checkouts = [self.other, ROOT] if self.other else [ROOT]
        times = [[self.run(*command(), checkout=c) for c in checkouts] for _ in range(rounds)]
        return [statistics.median(own) for own in zip(*times, strict=True)][::-1]

    def time_fit(self, scan: Path) -> list[float]:
        """As `in_turn`, for the whole command. A first run, not counted, loads the kernels."""
        if scan not in self._fits:
            if not self._fits:
                self.in_turn(lambda: self.fit_command(scan), 1)
            self._fits[scan] = self.in_turn(lambda: self.fit_command(scan), self.repeats)
            shutil.copy(self.out / "mask.nii.gz", self.mask(scan))
        return self._fits[scan]

    def mask(self, scan: Path) -> Path:
        """Ours, once the scan is timed."""
        return self.folder / f"mask{list(self._fits).index(scan)}.nii.gz"

    def time_chain(self, scan: Path) -> list[float]:
        """MRtrix's response, CSD and peaks. It is handed our mask, and does not compress."""
        if scan not in self._chains:
            self.time_fit(scan)
            series = scan, "-fslgrad", *tables(scan)[::-1]
            options = "-mask", self.mask(scan), "-nthreads", CORES, "-force"
            self._chains[scan] = [
                self.run("dwi2response", "fa", *series, "response.txt", *options),
                self.run("dwi2fod", "csd", *series, "response.txt", "fod.mif", *options),
                self.run("sh2peaks", "fod.mif", "peaks.mif", *options),
            ]
        return self._chains[scan]

    def time_call(self, function: Callable[[], object]) -> float:
        """The median time of a function, after a first call that is not counted."""
        function()
        return statistics.median(timed(function) for _ in range(self.repeats))

    def run(self, *words: object, checkout: Path = ROOT, **variables: str) -> float:
        """Seconds that a command takes, with Python free to keep its bytecode."""
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(checkout)}
        start = time.perf_counter()
        done = subprocess.run(
            list(map(str, words)),
            cwd=self.folder,
            env=environment | variables,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(f"{words} failed:\n{done.stderr}")
        return time.perf_counter() - start


def tables(scan: Path) -> tuple[Path, Path]:
    """The ``.bval`` and ``.bvec`` beside a scan."""
    stem = str(scan).removesuffix(".gz").removesuffix(".nii")
    return Path(f"{stem}.bval"), Path(f"{stem}.bvec")


def timed(function: Callable[[], object]) -> float:
    """Seconds that one call takes."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start

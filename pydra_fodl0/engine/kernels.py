"""Compile every kernel ahead of its first use.

Small fits show which kernels there are, and for which types. Numba fixes its CPU on import, so each
CPU takes a process of its own, which runs this module.
"""

import os
import pickle
import platform
import subprocess
import sys
import tempfile
from contextlib import redirect_stderr
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import numba
from llvmlite.binding import get_host_cpu_name

from pydra_fodl0 import model
from pydra_fodl0.engine.failures import RunError
from pydra_fodl0.engine.request import Execution, Request
from pydra_fodl0.model.compute import kernel_cache
from pydra_fodl0.model.compute.jit import KERNELS
from pydra_fodl0.settings import EXPORTS, METHODS, Settings


def compile_kernels(*, portable: bool) -> Path:
    """For this CPU, or else for every family of its architecture. Returns the kernels' folder."""
    folder = kernel_cache.writable_folder()
    if folder is None:
        raise RunError("The kernels cannot be kept. Set NUMBA_CACHE_DIR to a folder of your own.")
    if not kernel_cache.applies(numba.njit(lambda: 0)):
        raise RunError(f"With Numba {numba.__version__}, only a first fit can compile the kernels.")
    if portable:
        is_x86 = platform.machine() in ("x86_64", "AMD64")
        cpus = list(reversed(kernel_cache.PORTABLE)) if is_x86 else ["generic"]
    else:  # with its name given, a family's code will not do
        cpus = [numba.config.CPU_NAME or get_host_cpu_name()]
    with tempfile.TemporaryDirectory() as scratch:
        for cpu in cpus:
            print(f"compiling for {cpu}", file=sys.stderr)
            features = {"NUMBA_CPU_FEATURES": ""} if portable else {}
            env = os.environ | {"NUMBA_CPU_NAME": cpu} | features
            if subprocess.run([sys.executable, "-P", "-m", __name__, scratch], env=env).returncode:
                raise RunError(f"The kernels could not be compiled for {cpu} and kept in {folder}.")
    return folder


def _compile_for_this_target(scratch: Path) -> None:
    """Only the first process runs the code: this machine may lack the later ones' CPUs."""
    found = scratch / "kernels.pickle"
    if not found.exists():
        _run_small_fits(scratch)
        for member in walk_packages(model.__path__, f"{model.__name__}."):
            import_module(member.name)
        for name in (name for name, kernel in KERNELS.items() if not kernel.signatures):
            print(f"warning: no small fit uses {name}, so it is left for its first use")
        used = {  # the types that were asked for: those read from a file may not pickle
            name: (kernel.__module__, [*kernel.stats.cache_hits, *kernel.stats.cache_misses])
            for name, kernel in KERNELS.items()
            if kernel.signatures
        }
        found.write_bytes(pickle.dumps(used))
    for name, (module, signatures) in pickle.loads(found.read_bytes()).items():
        import_module(module)
        for signature in signatures:
            KERNELS[name].compile(signature)
        pattern = f"{name}.{numba.config.CPU_NAME}.*"
        folder = kernel_cache.writable_folder()
        if KERNELS[name].stats.cache_misses and not (folder and any(folder.glob(pattern))):
            sys.exit(f"{name} was not saved. Is the disk full?")


def _run_small_fits(scratch: Path) -> None:
    """Each method with all that it can write, and then the default one's other paths."""
    from pydra_fodl0.engine.runner import run_fit
    from pydra_fodl0.evaluation import phantoms, signals, storage

    one_shell, two_shells = (
        storage.save_phantom(
            phantoms.bundle_phantom((12, 12, 6), signals.shelled_table(shells), air=air),
            scratch / f"{len(shells)}.nii.gz",
        )
        for shells, air in [({2000.0: 30}, False), ({1000.0: 60, 3000.0: 20}, True)]
    )
    fits = [(one_shell, Settings(method=method, exports=EXPORTS)) for method in METHODS]
    fits += [(two_shells, Settings(report=False))]
    fits += [(one_shell, Settings(spatial=False, report=False))]
    with (scratch / "log").open("w") as log, redirect_stderr(log):
        for number, (dwi, settings) in enumerate(fits):
            run_fit(Request(dwi=dwi, out=scratch / str(number), settings=settings), Execution())


if __name__ == "__main__":
    _compile_for_this_target(Path(sys.argv[1]))

"""``fodl0 fit`` as a task of Pydra 0.22, which Clinica pins and we cannot be installed beside.

This file runs in that environment, and needs only the path of our command in another:

    python pydra_022_task.py /opt/fodl0/bin/fodl0 dwi.nii.gz dwi.bval dwi.bvec cache
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("NO_ET", "1")  # Pydra otherwise looks online for a newer version

from pydra import ShellCommandTask
from pydra.engine.specs import File, ShellOutSpec, ShellSpec, SpecInfo

_FILE = {"mandatory": True, "help_string": "a file of the scan"}
_OUTPUTS = {"fod": "fod.nii.gz", "peaks": "peaks.nii.gz", "summary": "fit.json"}


class Fodl0Fit(ShellCommandTask):
    """Give it `executable`: ``[path of fodl0, "fit"]``. A serious finding fails the task."""

    input_spec = SpecInfo(
        name="Inputs",
        fields=[
            ("dwi", File, _FILE | {"argstr": "", "position": 1}),
            ("out", str, ".", {"help_string": "the task's folder", "argstr": "", "position": 2}),
            ("bval", File, _FILE | {"argstr": "--bval"}),
            ("bvec", File, _FILE | {"argstr": "--bvec"}),
            ("mask", File, {"help_string": "voxels to fit", "argstr": "--mask"}),
            ("strict", bool, True, {"help_string": "fail if unusable", "argstr": "--strict"}),
        ],
        bases=(ShellSpec,),
    )
    output_spec = SpecInfo(
        name="Outputs",
        fields=[
            (name, File, {"help_string": file, "output_file_template": file})
            for name, file in _OUTPUTS.items()
        ],
        bases=(ShellOutSpec,),
    )


if __name__ == "__main__":
    fodl0, dwi, bval, bvec, cache = (str(Path(word).absolute()) for word in sys.argv[1:])
    task = Fodl0Fit(executable=[fodl0, "fit"], dwi=dwi, bval=bval, bvec=bvec, cache_dir=cache)
    print(task().output.peaks)

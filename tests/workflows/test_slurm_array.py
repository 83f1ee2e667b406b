"""How the array script shares a study out. A stand-in for ``fodl0`` prints its arguments."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "workflows" / "slurm_array.sh"


@pytest.fixture
def run_array(tmp_path):
    """Run two tasks on a study in which sub-02 has no diffusion scan."""
    for name in ("01/dwi/a_dwi", "02/anat/a_T1w", "03/ses-a/dwi/a_dwi", "04/dwi/a_dwi"):
        path = tmp_path / f"my study/sub-{name}.nii.gz"
        path.parent.mkdir(parents=True)
        path.touch()
    (tmp_path / "fodl0").write_text('#!/bin/sh\nshift 4\nprintf "%s " "$@"\n')
    (tmp_path / "fodl0").chmod(0o755)

    def run_task(number, options):
        array = {"COUNT": 2, "MIN": 1, "MAX": 2, "ID": number}
        env = {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in array.items()}
        env["PATH"] = f"{tmp_path}:{os.environ['PATH']}"
        command = ["bash", SCRIPT, "my study", "out", *options.split()]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        return done.returncode or done.stdout.replace("--participant-label", "|").strip()

    return lambda options: [run_task(number, options) for number in (1, 2)]


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ("", ["| sub-01 sub-04", "| sub-03"]),
        ("--participant-label 03 sub-04 --k 2", ["--k 2 | sub-03", "--k 2 | sub-04"]),
        ("--participant_label=04 --participant-label 02", ["| sub-04", ""]),
        ("--participant-label 01 05", [2, 2]),
        ("--participant-label 02", [2, 2]),
    ],
)
def test_each_chosen_participant_with_a_scan_is_in_one_share(run_array, options, shares):
    assert run_array(options) == shares

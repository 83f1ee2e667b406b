"""The files that describe a release to others, each read by its own validator."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from boutiques.bids import validate_bids
from boutiques.localExec import LocalExecutor
from boutiques.validator import validate_descriptor
from cffconvert import Citation
from spython.main.parse.parsers import DockerParser, SingularityParser

from pydra_fodl0 import __version__
from pydra_fodl0.cli import build_parser
from tools.descriptor import describe_app

ROOT = Path(__file__).parents[1]
DESCRIPTOR = ROOT / "boutiques.json"


def test_the_citation_is_valid_and_of_this_version():
    text = (ROOT / "CITATION.cff").read_text()
    Citation(text).validate()
    assert f"\nversion: {__version__}\n" in text


def test_the_descriptor_is_valid_and_in_step_with_the_command():
    advice = "run: python -m tools.descriptor > boutiques.json"
    assert json.loads(DESCRIPTOR.read_bytes()) == describe_app(), advice
    validate_descriptor(describe_app())
    validate_bids(describe_app(), valid=True)


@pytest.mark.parametrize("unused", ["bids_level", "analysis_level"])
def test_the_command_takes_what_boutiques_makes_of_every_input(tmp_path, unused):
    def example(item):
        by_type = {"Flag": True, "Number": 4, "File": "my file", "String": "1"}
        value = item.get("value-choices", [by_type[item["type"]]])[0]
        return [value, value] if item.get("list") else value

    inputs = [item for item in describe_app()["inputs"] if item["id"] not in (unused, "output_dir")]
    values = {item["id"]: example(item) for item in inputs} | {"share": "1/2"}
    (invocation := tmp_path / "invocation.json").write_text(json.dumps(values))
    options = {"forcePathType": False, "destroyTempScripts": True, "skipDataCollect": True}
    executor = LocalExecutor(str(DESCRIPTOR), str(invocation), options | {"sandbox": False})
    program, *words = shlex.split(executor.cmd_line[0].split(";")[1])
    args = build_parser().parse_args(words)
    assert (program, args.source, args.lmax, args.report) == ("fodl0", Path("my file"), 4, False)
    assert args.participant_label == ["1", "1"]
    assert args.level == ("response" if unused == "bids_level" else "participant")


def test_the_dockerfile_passes_its_linter():
    hadolint = Path(sys.executable).with_name("hadolint")
    done = subprocess.run([hadolint, ROOT / "Dockerfile"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")


def test_the_two_images_are_built_alike(monkeypatch):
    monkeypatch.chdir(ROOT)
    docker = DockerParser("Dockerfile").recipe["build"]
    (apptainer,) = SingularityParser("Apptainer.def").recipe.values()
    steps = re.findall(r"^[ &]*((?:python|/opt/).*?)[ \\]*$", "\n".join(docker.install), re.M)
    assert "/opt/fodl0/bin/fodl0 compile --portable" in steps
    assert apptainer.install[: len(steps)] == steps
    assert apptainer.fromHeader == docker.fromHeader.split()[0]
    let_in = [line[1:] for line in Path(".dockerignore").read_text().split() if line[0] == "!"]
    assert apptainer.files == [f"{name} /source/{name}" for name in let_in]
    assert all(Path(name).exists() for name in let_in)

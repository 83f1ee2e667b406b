"""Installed outside the checkout, it runs. Building fetches setuptools from the package index."""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from tests.command import image, small_scan

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def nothing_leads_to_the_checkout(monkeypatch, tmp_path):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def source(tmp_path):
    """A copy of what a build needs, so that building leaves nothing in the checkout."""
    copy = tmp_path / "source"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "pydra_fodl0", copy / "pydra_fodl0", ignore=skipped)
    for name in ("pyproject.toml", "setup.cfg", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def install(requirement, prefix):
    """Into a new environment, which borrows this one's libraries but not its editable install."""
    venv.create(prefix, symlinks=True)
    run(*PIP, "--python", prefix / "bin/python", "install", "--no-deps", requirement)
    (site,) = prefix.glob("lib/*/site-packages")
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    return site


def test_from_a_wheel_with_a_read_only_install_and_home(source, tmp_path):
    files = {
        p.relative_to(source).as_posix() for p in source.glob("pydra_fodl0/**/*") if p.is_file()
    }
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("pydra_fodl0-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert files - set(archive.namelist()) == {"pydra_fodl0/tasks_namespace/__init__.py"}
    site = install(wheel, tmp_path / "env")
    # Permissions would not stop root. A file in the place of each cache folder stops anyone.
    for folder in list(site.rglob("__pycache__")):
        shutil.rmtree(folder)
        folder.touch()
    (tmp_path / "tmp").mkdir()
    env = {"PATH": os.environ["PATH"], "HOME": os.devnull, "TMPDIR": str(tmp_path / "tmp")}
    before = set(site.rglob("*"))
    run(tmp_path / "env/bin/fodl0", "fit", small_scan(tmp_path), "out", "--method=l2l0", env=env)
    assert image("out/count.nii.gz").any() and Path("out/report.html").exists()
    assert set(site.rglob("*")) == before


def test_from_a_git_url(source, tmp_path):
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Copy"]):
        run(*git, *words)
    site = install(f"git+{source.as_uri()}", tmp_path / "env")
    script = f"""
import pydra_fodl0, pydra.tasks.fodl0 as tasks
fit = tasks.Fit(dwi={str(small_scan(tmp_path))!r}, method="l2l0", report=False)
print(pydra_fodl0.__file__, tasks.__file__, fit(cache_root="cache").count, sep="\\n")
"""
    *modules, count = run(tmp_path / "env/bin/python", "-c", script).splitlines()
    assert [Path(module).is_relative_to(site) for module in modules] == [True, True]
    assert image(count).any()


def test_every_import_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["nipype"]
    declared = {re.match(r"[\w-]+", line)[0] for line in wanted}
    imported = set()
    for path in (ROOT / "pydra_fodl0").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    providers = packages_distributions()
    assert not {
        module
        for module in imported - sys.stdlib_module_names - {"pydra_fodl0"}
        if not declared & {name.lower().replace("_", "-") for name in providers[module]}
    }

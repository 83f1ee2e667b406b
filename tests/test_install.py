"""Installed outside the checkout, it runs. Building fetches setuptools from the package index."""

import ast
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

from tests.command import image, small_scan

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
LIBRARIES = sysconfig.get_path("purelib")
NOT_ROOT = {"user": 65534, "group": 65534, "extra_groups": []} if os.getuid() == 0 else {}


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
    for package in ("pydra", "pydra_fodl0"):
        shutil.copytree(ROOT / package, copy / package, ignore=skipped)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def install(requirement, prefix, python=Path(sys.base_prefix), libraries=LIBRARIES):
    """Into a new environment, which borrows this one's libraries but not its editable install."""
    run(python / f"bin/python3.{sys.version_info.minor}", "-m", "venv", "--without-pip", prefix)
    run(*PIP, "--python", prefix / "bin/python", "install", "--no-deps", requirement)
    (site,) = prefix.glob("lib/*/site-packages")
    (site / "libraries.pth").write_text(str(libraries))
    # The same source has the same kernels, and compiling them again would take a minute.
    for kernel in ROOT.glob("pydra_fodl0/model/compute/__pycache__/*.nbc"):
        shutil.copy(kernel, site / "pydra_fodl0/model/compute/__pycache__")
    return site


@pytest.fixture
def public():
    """A folder that any user can read, unlike pytest's own."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


def within_reach(folder, public):
    """The folder, or a copy of it if it is in a home that others cannot enter."""
    if subprocess.run(["test", "-r", folder], **NOT_ROOT).returncode == 0:
        return Path(folder)
    needless = shutil.ignore_patterns("site-packages", "test", "idlelib", "*.a", "*.opt-?.pyc")
    return shutil.copytree(folder, public / Path(folder).name, symlinks=True, ignore=needless)


def test_from_a_wheel_as_a_user_who_can_write_only_the_output(source, public):
    files = {p.relative_to(source).as_posix() for p in source.glob("pydra*/**/*") if p.is_file()}
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", public, source)
    (wheel,) = public.glob("pydra_fodl0-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert files == {name for name in archive.namelist() if ".dist-info/" not in name}
    python, libraries = (within_reach(path, public) for path in (sys.base_prefix, LIBRARIES))
    install(wheel, public / "env", python, libraries)
    fodl0, options = public / "env/bin/fodl0", ["--export", "mrtrix", "--chunk-size", "500"]
    env = {"PATH": os.environ["PATH"], "HOME": str(public / "home"), "TMPDIR": str(public / "tmp")}
    env["LD_LIBRARY_PATH"] = str(python / "lib")
    assert "warning" not in run(fodl0, "compile", env=env)
    dwi = small_scan(public / "input")
    for name in ("home", "tmp", "writable"):
        (public / name).mkdir(exist_ok=True)
    run("chmod", "-R", "a+rX,a-w", public / "env", dwi.parent, public / "home")
    run("chmod", "a+rwx", public / "tmp", public / "writable")

    out = public / "writable/out"
    command = [fodl0, "fit", dwi, out, *options]
    done = subprocess.run(command, env=env, cwd=dwi.parent, stderr=subprocess.PIPE, **NOT_ROOT)
    assert done.returncode == 0 and b"compiling" not in done.stderr, done.stderr
    assert image(out / "count.nii.gz").any() and (out / "report.html").stat().st_uid != 0
    assert not list(public.glob("tmp/**/*.nbc"))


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

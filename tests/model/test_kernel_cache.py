"""Compiled kernels are kept, and code is never taken for another kernel, source or CPU."""

import os
import platform
import subprocess
import sys
import tempfile
from collections import namedtuple

import numba
import numpy as np
import pytest

from pydra_fodl0.model.compute import jit, kernel_cache

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")


@pytest.fixture(autouse=True)
def kept(tmp_path, monkeypatch):
    """The folder of this test's kernels."""
    monkeypatch.setattr(kernel_cache, "_CHOSEN", tmp_path / "chosen")
    monkeypatch.setattr(jit, "KERNELS", {})
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path / "chosen/fodl0"


def adder(amount=1):
    """A new kernel each time, as a new process would declare it."""

    def add(value):
        return value + amount

    return jit.kernel(add)


def was_loaded(kernel, *arguments, giving):
    assert kernel(*arguments) == giving
    return not kernel.stats.cache_misses


def test_each_signature_and_closure_is_compiled_once():
    cases = [(1, 1), (1, 0.5), (2, 1)]
    loaded = [was_loaded(adder(a), b, giving=a + b) for a, b in cases * 2]
    assert loaded == [False] * 3 + [True] * 3


def test_numbas_own_cache_serves_where_ours_does_not_apply(kept, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "CompileResult", object)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    assert [was_loaded(adder(a), 1, giving=a + 1) for a in (1, 2, 1)] == [False, False, True]
    assert list(tmp_path.glob("numba/**/*.nbi")) and not kept.exists()


def test_a_named_tuple_is_known_by_its_fields():
    def first(pair):
        return pair.a

    name = first.__qualname__
    for fields, expected in [("a b", 1), ("b a", 2)]:
        first.__qualname__ = name
        assert jit.kernel(first)(namedtuple("Pair", fields)(1, 2)) == expected


def test_a_kernel_is_loaded_once_though_its_named_tuple_is_defined_anew():
    def first(pair):
        return pair.a

    name = first.__qualname__
    for _ in range(2):
        first.__qualname__ = name
        kernel, pair = jit.kernel(first), namedtuple("Pair", "a b")
        for a in range(3):
            assert kernel.compile((numba.typeof(pair(a, 0)),))(pair(a, 0)) == a
    assert kernel.stats.cache_hits.total() == 1 and not kernel.stats.cache_misses


@pytest.mark.parametrize("damage", ["emptied", "cut", "one bit", "another's code"])
def test_a_damaged_file_is_rebuilt(kept, damage):
    adder(2)(1)
    (other,) = kept.iterdir()
    adder(1)(1)
    (path,) = set(kept.iterdir()) - {other}
    data = np.fromfile(path, np.uint8)
    data[len(data) // 4] ^= damage == "one bit"
    ends = {"emptied": 0, "cut": len(data) // 2}
    path.write_bytes(other.read_bytes() if "code" in damage else data[: ends.get(damage)])
    assert [was_loaded(adder(1), 1, giving=2) for _ in range(2)] == [False, True]


def test_a_read_only_folder_is_read_and_what_it_lacks_goes_to_the_next(kept, monkeypatch, tmp_path):
    adder(1)(1)
    before = set(kept.iterdir())
    monkeypatch.setattr(os, "access", lambda path, mode: path != kept)  # modes do not bind root
    assert [was_loaded(adder(a), 1, giving=a + 1) for a in (1, 2, 2)] == [True, False, True]
    assert set(kept.iterdir()) == before and len(list(tmp_path.glob("home/fodl0/*"))) == 1


def test_the_temporary_folder_serves_last_and_only_while_it_is_private(monkeypatch, tmp_path):
    for name in ("chosen", "home"):
        (tmp_path / name).touch()  # not even root can make a folder under a file
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert [was_loaded(adder(), 1, giving=2) for _ in range(2)] == [False, True]
    next(tmp_path.glob("fodl0-numba-*")).chmod(0o777)
    assert [was_loaded(adder(), 1, giving=2) for _ in range(2)] == [False, False]


@on_x86
def test_cpus_that_start_together_keep_apart_and_a_family_serves_its_members(kept, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import numpy as np\n"
        "from pydra_fodl0.model.compute.jit import kernel\n"
        "@kernel\n"
        "def residue(x):\n"
        "    return x * x - 1\n"
        "print(residue(1 + 2.0**-30) == 2.0**-29, bool(residue.stats.cache_hits))\n"
    )

    def start(**variables):
        env = os.environ | {"NUMBA_CACHE_DIR": str(kept.parent)} | variables
        return subprocess.Popen([sys.executable, script], env=env, stdout=subprocess.PIPE)

    def unfused_and_loaded(*processes):  # a fused multiply-add keeps the 2**-60
        return [tuple(word == b"True" for word in p.communicate()[0].split()) for p in processes]

    ours = "x86-64-v4" if kernel_cache.register_floats() == 16 else "x86-64-v3"
    together = [start(NUMBA_CPU_NAME=n, NUMBA_CPU_FEATURES="") for n in ("generic", ours)]
    assert unfused_and_loaded(*together) == [(True, False), (False, False)]
    assert unfused_and_loaded(start(), start(NUMBA_ENABLE_AVX="0")) == [(False, True), (True, True)]


@pytest.mark.parametrize(("name", "width"), [("generic", 8), ("x86-64-v3", 8), ("x86-64-v4", 16)])
def test_lanes_are_as_wide_as_the_registers_of_the_chosen_cpu(name, width, monkeypatch):
    monkeypatch.setattr(numba.config, "CPU_NAME", name)
    monkeypatch.setattr(numba.config, "CPU_FEATURES", "")
    assert kernel_cache.register_floats.__wrapped__() == width


def test_the_digest_follows_imports_of_every_form_and_no_other_file(tmp_path, monkeypatch):
    package = tmp_path / "pydra_fodl0"
    (package / "sub").mkdir(parents=True)
    sources = {
        "start": "from pydra_fodl0.a import X\nfrom pydra_fodl0.sub import (\n b,\n c as z,\n)",
        "a": "import numpy\nimport pydra_fodl0.d",
        "sub/b": "from . import e\nfrom ..f import Y",
        **dict.fromkeys(["sub/__init__", "sub/c", "d", "sub/e", "f", "unused"], ""),
    }
    monkeypatch.setattr(kernel_cache, "_PACKAGE", package)
    function = eval(compile("lambda: 0", package / "start.py", "eval"))

    def digest(edited):
        for name, text in sources.items():
            (package / f"{name}.py").write_text(text + "\n# edited" * (name == edited))
        kernel_cache._scan.cache_clear()
        return kernel_cache.source_digest(function)

    assert [name for name in sources if digest(name) == digest(None)] == ["unused"]

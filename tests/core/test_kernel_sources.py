"""A kernel is compiled again when anything that it uses changes, and only then."""

import importlib
import inspect
import os
import pkgutil
import shutil
import sys
import time

import pytest
from numba import TypingError

import sojourn
from sojourn.cli import checkup
from sojourn.cluster.comm import Comm
from sojourn.core import fingerprint, kernel_cache
from sojourn.core.cache_folder import cache_folder, cpu_signature
from sojourn.core.progress import lost_shortcuts
from support import EXAMPLES

SOURCES = {
    "top": """
import leaf, wide
from middle import scaled, shifted
from other import unused
from sojourn.core.jit import kernel

@kernel
def answer(pair):
    return scaled(pair.a) + shifted(0) + leaf.TABLE[1] + wide.twice(100) + 0
""",
    "middle": """
from leaf import OFFSET, factor
from sojourn.core.jit import inline, kernel

@inline
def scaled(x):
    return factor() * x

@kernel
def shifted(x):
    return x + OFFSET
""",
    "leaf": """
import numpy as np
from root import BASE
from sojourn.core.jit import inline

OFFSET = 10 * BASE
TABLE = np.array([0, 1000])

@inline
def factor():
    return 2
""",
    "root": "BASE = 1",
    "wide": """
from numba.extending import intrinsic

def build(context, builder, signature, args):
    return builder.add(args[0], args[0])

@intrinsic
def twice(context, x):
    return x(x), build
""",
    "record": """
from typing import NamedTuple

class Pair(NamedTuple):
    a: int; b: int
""",
    "other": "def unused(): return 1",
}


class Project:
    """Files of kernels, with a cache of their own."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        """Change a file, but neither its size nor its time."""
        path = self.folder / f"{name}.py"
        before = path.stat()
        assert len(old) == len(new) and old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def forget(self):
        for name in SOURCES:
            sys.modules.pop(name, None)
        for function in (fingerprint.file_digest, cache_folder, kernel_cache._remove_unused):
            function.cache_clear()

    def run(self, after_import=lambda: None):
        """Return the answer of a fresh import, and whether it had to be compiled."""
        self.forget()
        answer, pair = importlib.import_module("top").answer, importlib.import_module("record").Pair
        after_import()
        return answer(pair(a=3, b=4)), bool(answer.stats.cache_misses)


@pytest.fixture
def project(tmp_path, monkeypatch):
    project = Project(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache goes by the time
    monkeypatch.setenv("SOJOURN_CACHE", str(project.cache))
    yield project
    project.forget()


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        pytest.param(("top", "+ 0", "+ 1"), (1217, True), id="own file"),
        pytest.param(("middle", "() * x", "() + x"), (1215, True), id="helper"),
        pytest.param(("leaf", "return 2", "return 3"), (1219, True), id="helper of a helper"),
        pytest.param(("middle", "x + OFFSET", "x - OFFSET"), (1196, True), id="kernel"),
        pytest.param(("root", "1", "2"), (1226, True), id="constant of a constant"),
        pytest.param(("leaf", "1000", "2000"), (2216, True), id="array"),
        pytest.param(("wide", ".add", ".sub"), (1016, True), id="intrinsic"),
        pytest.param(("record", "a: int; b", "b: int; a"), (1216, True), id="argument's fields"),
        pytest.param(("other", "1", "2"), (1216, False), id="unrelated"),
    ],
)
def test_an_edit_recompiles_what_it_touches(project, edit, expected):
    assert project.run() == (1216, True)
    project.edit(*edit)
    assert project.run() == expected
    assert project.run() == (expected[0], False)


def test_an_edit_of_the_decorator_recompiles(project, monkeypatch):
    project.run()
    shutil.copytree(os.path.dirname(kernel_cache.__file__), core := project.folder / "core")
    monkeypatch.setattr(kernel_cache, "__file__", str(core / "kernel_cache.py"))
    assert project.run() == (1216, False)
    project.edit("core/jit", "nogil", "NOGIL")
    assert project.run() == (1216, True)


def test_old_code_is_not_stored_under_the_name_of_a_newer_file(project):
    assert project.run(lambda: project.edit("leaf", "return 2", "return 3")) == (1216, True)
    assert project.run() == (1219, True)


def test_stale_entries_are_cleared_out(project):
    abandoned = project.cache / f"0.1-{cpu_signature()}" / "gone.nbc"
    recent, foreign = abandoned.with_name("recent.nbc"), project.cache / "numba" / "theirs.nbc"
    for path, days in [(abandoned, 31), (recent, 29), (foreign, 31)]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        os.utime(path, (time.time() - days * 86400,) * 2)
    for version in range(7):
        assert project.run() == (1216 + version, True)
        project.edit("top", f"(100) + {version}", f"(100) + {version + 1}")
    assert len(list(project.cache.glob("*/top.answer.*.nbc"))) == 5
    assert [path.exists() for path in (abandoned, recent, foreign)] == [False, True, True]


def hide(monkeypatch, owner, name):
    """Take a name away from Sojourn alone, as if numba had renamed it."""
    inherited = inspect.getattr_static(owner, name, None)

    def check():
        if sys._getframe(2).f_globals["__name__"].startswith("sojourn."):
            raise AttributeError(name)

    class Hidden:
        def __get__(self, instance, kind):
            check()
            own = {} if instance is None else vars(instance)
            return own[name] if name in own else inherited.__get__(instance, kind)

        def __set__(self, instance, value):
            check()
            vars(instance)[name] = value

    monkeypatch.setattr(owner, name, Hidden(), raising=False)


NO_CACHE, NO_THRIFT = "every run compiles its kernels anew", "compiling takes longer"


@pytest.mark.parametrize(
    ("owner", "name", "losses"),
    [
        ("numba.core.registry:CPUDispatcher", "compile", {NO_CACHE, NO_THRIFT}),
        ("numba.core.registry:CPUDispatcher", "_cache", {NO_CACHE}),
        ("numba.core.extending:_Intrinsic", "_defn", {NO_CACHE}),
        ("numba.core.compiler:CompileResult", "_reduce", {NO_CACHE}),
        ("numba.core.compiler:CompileResult", "_rebuild", {NO_CACHE}),
        ("numba.core.codegen:JitEngine", "_defined_symbols", {NO_CACHE}),
        ("numba.core.codegen:JITCPUCodegen", "_module_pass_manager", {NO_THRIFT}),
        ("numba.core.codegen:JITCodeLibrary", "_final_module", {NO_THRIFT}),
    ],
)
def test_a_private_name_that_numba_drops_costs_only_time(project, monkeypatch, owner, name, losses):
    hide(monkeypatch, pkgutil.resolve_name(owner), name)
    assert project.run() == (1216, True)
    assert project.run() == (1216, NO_CACHE in losses)
    assert set(lost_shortcuts) == losses
    found = checkup.kernels(Comm())
    assert found.status == "warning"
    assert all(words in found.detail for words in ("slow path", *losses))
    lost_shortcuts.clear()


def test_a_private_module_that_numba_drops_costs_only_time(project, monkeypatch):
    for ours in ("kernel_cache", "thrift"):
        monkeypatch.delitem(sys.modules, f"sojourn.core.{ours}", raising=False)
    monkeypatch.setitem(sys.modules, "numba.core.compiler_lock", None)
    assert project.run() == (1216, True)
    assert set(lost_shortcuts) == {NO_CACHE, NO_THRIFT}
    with pytest.warns(sojourn.SojournWarning, match="an earlier numba"):
        assert len(sojourn.means(EXAMPLES / "tree.toml", method="mva").warnings) == 2
    lost_shortcuts.clear()


def test_a_kernels_own_fault_is_not_blamed_on_numba(project):
    project.edit("top", "pair.a", "pair.c")
    with pytest.raises(TypingError, match="Unknown attribute 'c'"):
        project.run()
    assert checkup.kernels(Comm()).status == "ok"

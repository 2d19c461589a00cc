"""The cache of compiled helpers."""

import os
import shutil
import stat

import pytest

from pyscf_gradbea import GradBEAOrbitalOptimizer, InputError, lattice
from pyscf_gradbea.native import load_library


@pytest.fixture
def source(tmp_path, monkeypatch):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "answer.c").write_text("int answer(void) { return 42; }")
    return tmp_path / "answer.c"


def test_the_cache_is_private_under_any_umask(source):
    before = os.umask(0o002)
    try:
        load_library(source, [])
    finally:
        os.umask(before)
    made = list((source.parent / "cache").rglob("*"))
    assert [stat.S_IMODE(path.stat().st_mode) for path in made] == [0o700, 0o700]


def test_a_library_that_is_cut_short_is_rebuilt(source):
    load_library(source, [])
    (path,) = (source.parent / "cache").rglob("*.so")
    whole = path.read_bytes()
    path.unlink()  # not cut in place, since this process has it loaded
    path.write_bytes(whole[:5000])
    path.chmod(0o700)
    assert load_library(source, []).answer() == 42
    assert [len(x.read_bytes()) for x in path.parent.iterdir()] == [len(whole)]


def test_a_compiler_with_an_open_quote(monkeypatch, no_worker):
    monkeypatch.setenv("CC", "gcc '-O2")
    with pytest.raises(InputError, match="CC=.*correct or unset"):
        GradBEAOrbitalOptimizer(lattice.hubbard(2, 2, 4)).run()

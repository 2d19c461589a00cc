"""Runs the examples, and the snippets of the manual."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest
from systems import ROOT, in_process, shared

from pyscf_gradbea import GradBEAOrbitalOptimizer, fcidump
from pyscf_gradbea.settings import OPTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "data", "data")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/0[0-7]*.py")), ids=lambda x: x.stem)
def test_example(path):
    names = runpy.run_path(str(path))
    runs = [x for x in names.values() if isinstance(x, GradBEAOrbitalOptimizer)]
    assert all(run.e_tot <= run.e_start for run in runs)
    assert runs or names["mc"].converged


def test_hand_over_example(tmp_path):
    output = subprocess.check_output([sys.executable, ROOT / "examples/08-hand_over.py"], text=True)
    ours, theirs = re.search(r"ours (\S+), block2's (\S+)", output).groups()
    assert float(ours) == pytest.approx(float(theirs), abs=1e-7)
    assert "[MO]" in (tmp_path / "orbitals.molden").read_text()


def test_fe4s4_example(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(shared("data/fe4s4_standin.fcidump.gz")), "4", "1"])
    assert runpy.run_path(str(ROOT / "examples/09-fe4s4.py"))["opt"].e_tot < -326
    assert fcidump.read("fe4s4-optimized.fcidump.gz").nelec == (27, 27)


@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if snippets(x, "python") or snippets(x, "console")],
    ids=lambda x: x.name,
)
def test_snippets(page, capsys):
    """A page's Python blocks run as one script. Blocks marked `console` hold gradbea commands."""
    exec("".join(snippets(page, "python")), {})
    capsys.readouterr()
    for line in "".join(snippets(page, "console")).splitlines():
        in_process(capsys, *shlex.split(line.removeprefix("$ gradbea "), comments=True))


def test_the_manual_has_every_option_and_no_dead_link():
    reference = (ROOT / "docs/reference.md").read_text()
    assert [name for name in OPTIONS if f"| `{name}` |" not in reference] == []
    for page in PAGES:
        for target in re.findall(r"\]\(([^):#]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"

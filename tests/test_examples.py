"""Runs the examples, and the snippets of the manual."""

import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from math import comb

import numpy as np
import pytest
from pyscf import ao2mo, fci, lib, mcscf, mrpt
from systems import ROOT, in_process, shared

import pyscf_gradbea
from pyscf_gradbea import Hamiltonian, fcidump, lattice
from pyscf_gradbea.method.settings import OPTIONS, OTHERS_NAMES, Settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def agrees(shown, printed):
    """Whether two lines have the same words, and numbers as close as two runs would give them."""
    ours, theirs = (re.split(r"(-?\d+(?:\.\d+)?(?:e-\d+)?)", x) for x in (shown, printed))
    if "".join(ours[::2]).split() != "".join(theirs[::2]).split() or len(ours) != len(theirs):
        return False

    def tolerance(number, before, after):
        if "e" in number or "+-" in before or before.endswith("D = "):  # these follow the path
            return 0.7 * float(number)
        if before.endswith("from "):  # the start's energy differs from processor to processor
            return 3e-3
        if len(number.partition(".")[2]) > 6:  # an energy
            return 1e-3
        return 0.3 if "+-" in after else 0.02

    return all(
        abs(float(x) - float(y)) <= tolerance(x, before, after)
        for x, y, before, after in zip(ours[1::2], theirs[1::2], ours[::2], ours[2::2])
    )


def test_printed_lines_are_compared_by_words_and_numbers():
    assert agrees("11.83 +- 0.24 kcal/mol", "11.71 +- 0.31 kcal/mol")
    assert not agrees("11.83 +- 0.24 kcal/mol", "12.83 +- 0.24 kcal/mol")
    assert not agrees("E = -39.0416252 (converged)", "E = -39.0396252 (converged)")
    assert not agrees("E = -39.0416252 (converged)", "E = -39.0416252 (max_time)")


def test_the_readme_shows_the_tutorials_output():
    (shown,) = snippets(ROOT / "README.md", "text")
    assert shown in (ROOT / "docs/tutorial.md").read_text()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "data", "data")


def lowest(names, name="opt"):
    """The exact energy of an optimizer's Hamiltonian. A random guess keeps to no symmetry."""
    model = names[name]._run.hamiltonian
    guess = np.random.default_rng(0).normal(size=[comb(model.norb, x) for x in model.nelec])
    problem = model.h1, model.eri, model.norb, model.nelec
    return fci.direct_spin1.kernel(*problem, ci0=guess, ecore=model.ecore, max_cycle=300)[0]


# What each example arrives at, what is right, and by how much its small D may lie above that.
OUTCOMES = {
    "00": lambda names: (names["opt"].e_tot, names["mc"].e_tot, 0.01),
    "01": lambda names: (names["mc"].e_tot, -109.0159439551, 1e-3),
    "02": lambda names: (names["apart"].e_tot, lowest(names, "adapted"), 0.05),
    "03": lambda names: (names["opt"].e_tot, -5.96015, 0.005),
    "04": lambda names: (names["opt"].e_tot, lowest(names), 0.5),
    "05": lambda names: (names["opt"].e_tot, lowest(names), 0.2),
    "06": lambda names: (names["results"][-1].energy, lowest(names), 1e-3),
    "07": lambda names: (names["opt"].e_tot, lowest(names), 0.005),
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/0[0-7]*.py")), ids=lambda x: x.stem)
@pytest.mark.long
def test_example(path):
    found, right, allowed = OUTCOMES[path.stem[:2]](runpy.run_path(str(path)))
    assert -1e-6 < found - right < allowed


@pytest.mark.long
def test_spectrum_example():
    names = runpy.run_path(str(ROOT / "examples/10-spectrum.py"))
    mc = mcscf.CASCI(names["mc"]._scf, names["mc"].ncas, names["mc"].nelecas).fix_spin_(ss=0)
    mc.fcisolver.nroots = 3
    energies, _, vectors, *_ = mc.kernel(names["mc"].mo_coeff)
    assert names["mc"].e_states == pytest.approx(energies, abs=1e-6)
    density = mc.fcisolver.trans_rdm1(vectors[0], vectors[1], mc.ncas, mc.nelecas)
    dipole = np.einsum("xpq,pq->x", names["dipoles"], density)
    expected = 2 / 3 * (energies[1] - energies[0]) * dipole @ dipole
    assert names["strengths"][0] == pytest.approx(expected, rel=1e-3) and expected > 1e-3


def test_spin_gap_example():
    names = runpy.run_path(str(ROOT / "examples/11-spin_gap.py"))
    ours = names["mc"]
    theirs = mcscf.CASCI(ours._scf, ours.ncas, ours.nelecas).run(ours.mo_coeff)
    expected = theirs.e_tot + mrpt.NEVPT(theirs).kernel()
    assert names["energies"][-1][:2] == pytest.approx([theirs.e_tot, expected], abs=1e-5)


def test_irrep_example():
    names = runpy.run_path(str(ROOT / "examples/12-irrep.py"))
    expected = {"A1": -38.8613760, "B1": -38.8273216, "A2": -38.5653837}
    assert names["energies"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
def test_spin_ladder_example(monkeypatch, capsys):
    """With a Hubbard chain in the place of Fe2S2, and so free fermions for the exact ladder."""
    model = lattice.hubbard(20, 1, 0, nelec=30, periodic=False)
    fcidump.write(
        "FCIDUMP", Hamiltonian(np.diag(levels := np.linalg.eigvalsh(model.h1)), model.eri, 30)
    )
    monkeypatch.setattr(sys, "argv", ["", "FCIDUMP", "1e-3"])
    ladder = runpy.run_path(str(ROOT / "examples/13-spin_ladder.py"))["ladder"]
    exact = [levels[: 15 + x].sum() + levels[: 15 - x].sum() for x in range(6)]
    assert ladder.energies == pytest.approx(exact, abs=1e-6)
    assert capsys.readouterr().out.count("<S_A.S_B>") == 6


@pytest.mark.long
def test_select_active_example():
    names = runpy.run_path(str(ROOT / "examples/14-select_active.py"))
    theirs = mcscf.CASSCF(names["mf"], 6, 6).run(names["mo_coeff"])
    assert names["mc"].e_tot == pytest.approx(theirs.e_tot, abs=1e-6)
    assert 0 < names["total"] - theirs.e_tot - mrpt.NEVPT(theirs).kernel() < 0.005


def test_ffsim_example():
    pytest.importorskip("ffsim", reason="needs ffsim")
    names = runpy.run_path(str(ROOT / "examples/15-ffsim.py"))
    assert names["energy"] == pytest.approx(names["opt"].e_tot, abs=1e-3)


def test_spin_orbit_example():
    """NH2's g is nearly the free electron's across the plane, and above it within."""
    lowest, middle, highest = runpy.run_path(str(ROOT / "examples/16-spin_orbit.py"))[
        "so"
    ].g_values()
    assert lowest == pytest.approx(2.0023, abs=1e-4) and 2.003 < middle < highest < 2.012


def test_nothing_but_pictures_needs_matplotlib():
    script = (
        "import runpy, sys; sys.modules['matplotlib'] = None; from pyscf_gradbea import *; "
        f"runpy.run_path({str(ROOT / 'examples/06-extrapolation.py')!r})"
    )
    assert "+-" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_hand_over_example(tmp_path):
    output = subprocess.check_output([sys.executable, ROOT / "examples/08-hand_over.py"], text=True)
    ours, theirs = re.search(r"ours (\S+), block2's (\S+)", output).groups()
    assert float(ours) == pytest.approx(float(theirs), abs=1e-7)
    assert "[MO]" in (tmp_path / "orbitals.molden").read_text()


def test_fe4s4_example(monkeypatch):
    path = shared("data/fe4s4_standin.fcidump.gz")
    monkeypatch.setattr(sys, "argv", ["", str(path), "4", "1"])
    opt, model = runpy.run_path(str(ROOT / "examples/09-fe4s4.py"))["opt"], fcidump.read(path)
    (dm1, dm2), eri = opt.state.make_rdm12(), ao2mo.restore(1, model.eri, 36)
    energy = model.ecore + np.vdot(model.h1, dm1) + np.vdot(eri, dm2) / 2
    assert (opt.e_tot, opt.state.bond_dim) == (pytest.approx(energy, abs=1e-7), 4)
    written = fcidump.read("fe4s4-optimized.fcidump.gz")
    assert written.h1 == pytest.approx(opt.u.T @ model.h1 @ opt.u, abs=1e-10)


@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if snippets(x, "python") or snippets(x, "console")],
    ids=lambda x: x.name,
)
@pytest.mark.long
def test_snippets(page, capsys, monkeypatch):
    """A page's Python blocks run as one script. Blocks marked `console` hold gradbea commands.

    The tutorial's printed lines are compared, but for the cycles. Other pages show longer runs.
    """
    monkeypatch.setattr(lib.StreamObject, "stdout", sys.stdout)
    exec("".join(snippets(page, "python")), {})
    printed = capsys.readouterr().out.splitlines()
    for block in snippets(page, "text") * (page.name == "tutorial.md"):
        for shown in (x for x in block.splitlines() if not re.match(r" +\d+  [a-z]", x)):
            assert any(agrees(shown, line) for line in printed), (shown, printed)
    for line in "".join(snippets(page, "console")).splitlines():
        in_process(capsys, *shlex.split(line.removeprefix("$ gradbea "), comments=True))


@pytest.mark.fast
def test_the_manual_has_every_option_and_no_dead_link():
    assert [name for name in OPTIONS if f"  {name}: " not in Settings.__doc__] == []
    for page in PAGES:
        for target in re.findall(r"\]\(([^):#]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_manual_has_every_name_of_dmrgscf_and_block2():
    page = (ROOT / "docs/pyscf.md").read_text().lower()
    assert [name for name in OTHERS_NAMES if f"`{name}`" not in page] == []


def test_every_public_name_is_in_the_reference_and_has_a_docstring():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in pyscf_gradbea.__all__:
        assert f"pyscf_gradbea.{name}" in reference
        value = getattr(pyscf_gradbea, name)
        names = getattr(value, "__all__", [x for x in dir(value) if not x.startswith("_")])
        members = {x: inspect.getattr_static(value, x) for x in names if x not in OPTIONS}
        ours = {
            x: own
            for x, member in members.items()
            if inspect.isfunction(own := getattr(member, "fget", member))
            and own.__module__.startswith("pyscf_gradbea")
        }
        assert value.__doc__ and [x for x, own in ours.items() if not own.__doc__] == []


def test_one_version():
    version = pyscf_gradbea.__version__
    assert f'\nversion = "{version}"\n' in (ROOT / "pyproject.toml").read_text()
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"## (\S+)", (ROOT / "CHANGELOG.md").read_text())[1] == version


@pytest.mark.long
def test_conical_intersection_example():
    """Symmetry puts that of H3 at an equilateral triangle."""
    names = runpy.run_path(str(ROOT / "examples/17-conical_intersection.py"))
    assert np.ptp(names["sides"]) < 0.01 and abs(np.diff(names["states"].base.e_states)) < 1e-3


@pytest.mark.long
def test_magnetism_example(tmp_path):
    """A Co(II) ion has g well above 2, and χT reaches Curie's value for it."""
    names = runpy.run_path(str(ROOT / "examples/18-magnetism.py"))
    g, so = names["g"], names["so"]
    split = (so.energies[2] - so.energies[0]) * 219474.63
    assert 2 * np.hypot(names["D"], 3**0.5 * names["E"]) == pytest.approx(split) and g.min() > 2.1
    assert names["chi_t"][-1] == pytest.approx(0.12505 * np.mean(g**2) * 3.75, rel=0.15)
    assert (tmp_path / "magnetism.png").exists()


def test_gpu_example(monkeypatch, capsys):
    pytest.importorskip("torch")
    monkeypatch.setattr(sys, "argv", ["", "data/ttv4x4.fcidump", "0.5"])
    try:
        opt = runpy.run_path(str(ROOT / "examples/19-gpu.py"))["opt"]
    except pyscf_gradbea.InputError as refusal:
        assert "device='cuda'" in str(refusal)
    else:
        assert opt.converged

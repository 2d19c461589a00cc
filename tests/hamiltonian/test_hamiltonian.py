import numpy as np
import pytest
from pyscf import ao2mo, fci
from systems import density_model, random_hamiltonian, random_integrals, random_rotation

from pyscf_gradbea import Hamiltonian, InputError, lattice
from pyscf_gradbea.hamiltonian.fingerprint import IDENTICAL, ROUNDED, distance, fingerprint
from pyscf_gradbea.hamiltonian.interaction import DenseInteraction
from pyscf_gradbea.hamiltonian.rotation_file import read_text_rotation, write_rotation

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("norb", [1, 2, 3, 4])
@pytest.mark.parametrize("packing", [1, 4, 8])
def test_every_packing(norb, packing):
    h1, eri = random_integrals(np.random.default_rng(0), norb)
    packed, expected = ao2mo.restore(packing, eri, norb), ao2mo.restore(8, eri, norb).ravel()
    for given in (packed, packed.tolist(), (packed,) * 3, np.array([packed] * 3)):
        assert Hamiltonian(h1, given, 1).eri == pytest.approx(expected)


@pytest.mark.parametrize("make", [random_hamiltonian, density_model])
@pytest.mark.parametrize("spins", [1, 2])
def test_rotation_against_einsum(make, spins):
    rng = np.random.default_rng(0)
    model, u = make(rng, 5, 5), random_rotation(rng, spins, 5)
    rotated, eri = model.rotated(u), ao2mo.restore(1, model.eri, 5)
    assert rotated.spin_free == (spins == 1)
    assert rotated.h1 == pytest.approx((u.swapaxes(1, 2) @ model.h1 @ u).squeeze())
    blocks = [rotated.eri] if spins == 1 else rotated.eri
    for block, (a, b) in zip(blocks, [(u[0], u[0]), (u[0], u[-1]), (u[-1], u[-1])]):
        expected = np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, a, a, b, b, optimize=True)
        assert ao2mo.restore(1, block, 5) == pytest.approx(expected)
    dense = Hamiltonian(rotated.h1, rotated.eri, rotated.nelec, rotated.ecore)
    assert isinstance(dense._interaction, DenseInteraction)
    assert distance(fingerprint(dense), fingerprint(rotated)) < IDENTICAL


def test_fingerprint_survives_rounding_but_not_a_change():
    h1, eri = random_integrals(np.random.default_rng(0), 8)
    own = fingerprint(Hamiltonian(h1, eri, 8))
    assert distance(own, fingerprint(Hamiltonian(h1.round(6), eri.round(6), 8))) < ROUNDED
    eri[2, 2, 2, 2] += 0.01
    assert distance(own, fingerprint(Hamiltonian(h1, eri, 8))) > ROUNDED


def test_spinless_lattice_against_varbench():
    model = lattice.spinless_ttv(4, 4, t2=0, v=1, t=-1, nelec=5)
    guess = np.random.default_rng(0).normal(size=(4368, 1))  # PySCF's own has the wrong symmetry
    options = {"ci0": guess, "tol": 1e-12, "max_cycle": 300}
    energy = fci.direct_spin1.kernel(model.h1, model.eri, 16, model.nelec, **options)[0]
    assert energy == pytest.approx(-10.240650492312, abs=1e-8)


def test_bands_and_the_hubbard_dimer():
    x, y = np.meshgrid(np.cos(np.arange(5) * 2 * np.pi / 5), np.cos(np.arange(3) * 2 * np.pi / 3))
    band = np.sort((2 * (x + y) + 4 * 0.4 * x * y).ravel())
    assert np.linalg.eigvalsh(lattice.spinless_ttv(5, 3, 0.4, 0.8).h1) == pytest.approx(band)
    assert np.linalg.eigvalsh(lattice.hubbard(5, 3, 4).h1) == pytest.approx(
        np.sort(-2 * (x + y).ravel())
    )
    assert np.flatnonzero(lattice.hubbard(3, 2, 4, periodic=False).h1[0]).tolist() == [1, 3]
    dimer = lattice.hubbard(2, 1, 2)
    assert fci.direct_spin1.kernel(dimer.h1, dimer.eri, 2, 2)[0] == pytest.approx(1 - np.sqrt(5))


@pytest.mark.parametrize("spins", [1, 2])
def test_rotation_files(spins, tmp_path):
    u, path = random_rotation(np.random.default_rng(0), spins, 4), tmp_path / "u.txt"
    write_rotation(path, u)
    assert read_text_rotation(path) == pytest.approx(u, abs=1e-15)
    assert np.array_equal(np.loadtxt(path), u.reshape(-1, 4))
    text = path.read_text()
    path.write_bytes(
        ("my orbitals\n" + text.replace("e-", "D-")).replace("\n", "\r\n").encode("utf-16")
    )
    assert read_text_rotation(path) == pytest.approx(u, abs=1e-15)
    for wrong, cause in (text.replace("format 1", "format 2"), "newer"), (text[:-30], "numbers"):
        path.write_text(wrong)
        with pytest.raises(InputError, match=cause):
            read_text_rotation(path)

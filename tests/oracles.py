"""Dense linear algebra and PySCF's FCI, which share no code with the package."""

from functools import reduce

import numpy as np
import scipy.sparse
from pyscf import ao2mo, fci, symm
from scipy.sparse.linalg import expm_multiply

# A site's states, as occupations of (up, down): up is the more significant bit.
_INDEX = {(0, 0): 0, (1, -1): 1, (1, 1): 2, (2, 0): 3}


def add_half(twos, m, sigma, total):
    """The textbook coefficient for adding a spin 1/2 of projection sigma; all are doubled."""
    if total > twos:
        return np.sqrt((twos + sigma * (m + sigma) + 1) / (2 * twos + 2))
    return -sigma * np.sqrt((twos - sigma * (m + sigma) + 1) / (2 * twos + 2))


def dense_state(state):
    """Shape (fictitious spin, local dimension ** n); the first axis has length 1 but in su2."""
    su2, size = state.symmetry == "su2", 2 if state.symmetry == "spinless" else 4
    first = state.sector.first_label
    spins = range(first[1], -first[1] - 1, -2) if su2 else [0]
    partial = {(first, m): np.eye(len(spins))[:, [i]] for i, m in enumerate(spins)}
    for site in state.sites:
        grown = {}
        for (left, local, right), block in site.items():
            for (label, m), amplitudes in partial.items():
                for sigma in ((1, -1) if su2 and local[0] == 1 else local[1:]) * (label == left):
                    new_m = m + sigma * su2
                    if abs(new_m) > right[1] and su2:
                        continue
                    factor = add_half(left[1], m, sigma, right[1]) if su2 and sigma else 1
                    index = local[0] if size == 2 else _INDEX[local[0], sigma]
                    shape = len(amplitudes), size, block.shape[1]
                    grown.setdefault((right, new_m), np.zeros(shape))[:, index] += (
                        factor * amplitudes @ block
                    )
        partial = {key: x.reshape(-1, x.shape[-1]) for key, x in grown.items()}
    return partial[state.sector.last_label, 0].reshape(len(spins), -1)


def annihilators(sector):
    """c[spin][orbital] as sparse Jordan-Wigner matrices."""
    spins = 1 if sector.symmetry == "spinless" else 2
    count, lower, sign = spins * sector.norb, np.eye(2, k=1), np.diag([1.0, -1])
    strings = [[sign] * i + [lower] + [np.eye(2)] * (count - i - 1) for i in range(count)]
    modes = [reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), x) for x in strings]
    return [modes[spin::spins] for spin in range(spins)]


def one_body(sector, matrices):
    """Σ M_kl c†_k c_l, with one matrix for both spins or one for each."""
    return sum(
        matrices[-spin][k, l] * c[k].T @ c[l]
        for spin, c in enumerate(annihilators(sector))
        for k, l in np.ndindex(sector.norb, sector.norb)
    )


def rotate_dense(sector, vector, generator):
    return expm_multiply(one_body(sector, generator), vector.T).T


def dense_energy(hamiltonian, state):
    modes, norb, vector = annihilators(state.sector), hamiltonian.norb, dense_state(state).T
    h1 = np.broadcast_to(hamiltonian.h1, (2, norb, norb))
    blocks = [hamiltonian.eri] * 3 if hamiltonian.spin_free else hamiltonian.eri
    energy = hamiltonian.ecore + np.vdot(vector, one_body(state.sector, h1) @ vector)
    for s, t in np.ndindex(len(modes), len(modes)):
        eri = ao2mo.restore(1, blocks[s + t], norb)
        pairs = np.array([[(b @ (a @ vector)).ravel() for b in modes[t]] for a in modes[s]])
        order = "klij" if s > t else "ijkl"
        energy += np.einsum(f"{order},ikx,jlx->", eri, pairs, pairs, optimize=True) / 2
    return energy


def dense_entropies(sector, vector, index, whole_multiplets=False):
    """Multiplets are told by their equal weights, so they need a state with no other ties."""
    size, found = 2 if sector.symmetry == "spinless" else 4, []
    for bond in range(1, sector.norb):
        values = np.linalg.svd(vector.reshape(len(vector) * size**bond, -1), compute_uv=False)
        p = values[values > 1e-12] ** 2
        if whole_multiplets and sector.symmetry == "su2":
            p = np.add.reduceat(p, np.flatnonzero(np.r_[True, p[1:] < p[:-1] * (1 - 1e-9)]))
        found.append(-p @ np.log(p) if index == 1 else np.log(np.sum(p**index)) / (1 - index))
    return np.array(found)


def exact_energy(hamiltonian, total_spin=False):
    return exact_levels(hamiltonian, total_spin)[0]


def exact_levels(hamiltonian, total_spin=False, orbsym=None, wfnsym=0):
    """The eigenvalues, of all spins or only of S = |S_z|, by full diagonalization."""
    norb, nelec = hamiltonian.norb, hamiltonian.nelec
    if not sum(nelec):
        return [hamiltonian.ecore]
    module, eri = fci.direct_spin1, hamiltonian.eri
    if not hamiltonian.spin_free:
        module, eri = fci.direct_uhf, [ao2mo.restore(1, block, norb) for block in eri]
    shape = [fci.cistring.num_strings(norb, count) for count in nelec]
    operator = module.absorb_h1e(hamiltonian.h1, eri, norb, nelec, 0.5)
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    matrix = np.array([module.contract_2e(operator, x, norb, nelec).ravel() for x in units])
    if total_spin:
        spin = abs(nelec[0] - nelec[1]) / 2
        square = np.array([fci.spin_op.contract_ss(x, norb, nelec).ravel() for x in units])
        matrix += 100 * (square - spin * (spin + 1) * np.eye(len(units)))
    if orbsym is not None:
        strings = (fci.cistring.gen_occslst(range(norb), count) for count in nelec)
        irreps = (np.bitwise_xor.reduce(np.take(orbsym, x), axis=1) for x in strings)
        kept = np.bitwise_xor.outer(*irreps).ravel() == wfnsym
        matrix = matrix[kept][:, kept]
    return np.linalg.eigvalsh(matrix) + hamiltonian.ecore


def levels_by_irrep(mc):
    """From PySCF's FCI matrix in full, since its Davidson's method can miss a root."""
    mol, norb, nelec = mc.mol, mc.ncas, mc.nelecas
    active, (h1, core) = mc.mo_coeff[:, mc.ncore : mc.ncore + norb], mc.get_h1eff()
    strings = [fci.cistring.gen_occslst(range(norb), count) for count in nelec]
    units = np.eye(len(strings[0]) * len(strings[1])).reshape(-1, *map(len, strings))

    def matrix(act):
        return np.array([np.ravel(act(x)) for x in units])

    operator = fci.direct_spin1.absorb_h1e(h1, mc.get_h2eff(), norb, nelec, 0.5)
    energy = matrix(lambda x: fci.direct_spin1.contract_2e(operator, x, norb, nelec))
    spin = matrix(lambda x: fci.spin_op.contract_ss(x, norb, nelec))
    lz = active.T @ mol.intor("int1e_cg_irxp")[2] @ active * (mol.groupname in ("Dooh", "Coov"))
    lz = matrix(lambda x: fci.direct_nosym.contract_1e(lz, x, norb, nelec))
    orbsym = symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, active) % 10
    irreps = np.bitwise_xor.outer(*(np.bitwise_xor.reduce(orbsym[x], 1) for x in strings)).ravel()
    found, total = {}, (nelec[0] - nelec[1]) / 2
    for irrep in np.unique(irreps):
        block = np.ix_(irreps == irrep, irreps == irrep)
        labels, vectors = np.linalg.eigh((lz.T @ lz + 100 * spin)[block])
        labels = np.round(labels - 100 * total * (total + 1))
        for square in np.unique(labels[labels < 9]):  # Σ, Π and Δ
            own = vectors[:, labels == square]
            levels = np.linalg.eigvalsh(own.T @ energy[block] @ own) + core
            found[int(irrep + 10 * (square == 4))] = levels
    return found


def energy_of_determinants(mc, mo_coeff, found):
    """The energy of (alpha strings, beta strings, coefficients), in these orbitals of a CASCI."""
    norb, (alpha, beta, values) = mc.ncas, found
    nelec = [int(x[0]).bit_count() for x in (alpha, beta)]
    vector = np.zeros([fci.cistring.num_strings(norb, count) for count in nelec])
    places = (fci.cistring.strs2addr(norb, n, x) for n, x in zip(nelec, (alpha, beta)))
    vector[tuple(places)] = values
    (h1, ecore), eri = mc.get_h1eff(mo_coeff), mc.get_h2eff(mo_coeff)
    return fci.direct_spin1.energy(h1, eri, vector, norb, tuple(nelec)) + ecore

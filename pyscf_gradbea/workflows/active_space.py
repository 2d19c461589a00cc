"""Chooses an active space by the orbitals' entropies, after Stein and Reiher (2016)."""

from numbers import Real
from typing import Any

import numpy as np
from pyscf import gto, lib, scf, symm

from .. import GradBEAOrbitalOptimizer, InputError
from ..mps.observables.correlations import entropies_of
from ..system.memory import MB, check_memory

CHEAP = {"bond_dim": 64, "max_cycle": 0}  # entropies settle long before the energy does
# The cut goes into the widest gap that meets this range, which lies around a tenth of ln 4. Where
# no entropy reaches STRONG, the range shrinks in proportion.
WINDOW, STRONG = np.array([0.11, 0.18]), 0.25
DEGENERATE = 0.04  # the relative difference in entropy that a cheap DMRG leaves within a level
OPEN_SHELL = 0.5  # the most by which an open shell's occupation differs from 1


class Selection(tuple[int, int, np.ndarray]):
    """The tuple `(ncas, nelecas, mo_coeff)`, with the figures on which the choice rests.

    Attributes:
        entropies: Those of the large space's natural orbitals in nats, in falling order.
        occupations: Their natural occupations, in the same order.
        chosen: Whether each was chosen for its entropy, or as an open shell.
        threshold: The entropy at the cut.
    """

    entropies: np.ndarray
    occupations: np.ndarray
    chosen: np.ndarray
    threshold: float


def _widest_gap(entropies: np.ndarray) -> float:
    """Return an entropy within it. They must be in falling order."""
    low, high = WINDOW * min(entropies[0] / STRONG, 1)
    upper, lower = entropies, np.maximum(np.append(entropies[1:], low), 1e-12)
    widest = np.argmax(np.where((upper >= low) & (lower <= high), upper / lower, 0))
    return float(np.sqrt(upper[widest] * lower[widest]))


def _with_partners(
    chosen: np.ndarray, entropies: np.ndarray, occupations: np.ndarray
) -> np.ndarray:
    """Return the choice with all that are degenerate with a chosen orbital."""
    same_side = np.equal.outer(occupations > 1, occupations > 1)
    alike = same_side & np.isclose(entropies[:, None], entropies, DEGENERATE, 0)
    return alike[chosen].any(0)


def _d_shells(mol: Any, orbitals: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the projector on the valence d shells that the chosen orbitals reach well into."""
    projector = np.zeros((orbitals.shape[1],) * 2)
    for atom in range(mol.natm):
        charge = gto.charge(symbol := mol.atom_symbol(atom))
        shell = next(
            (n for n, first in ((3, 21), (4, 39), (5, 72)) if 0 <= charge - first < 9), None
        )
        if shell:
            minimal = gto.M(
                atom=[(symbol, mol.atom_coord(atom))],
                unit="bohr",
                basis="minao",
                spin=None,
                verbose=0,
            )
            rows = [
                k for k, label in enumerate(minimal.ao_labels(False)) if label[2].endswith("d")
            ][-5:]
            parts = gto.intor_cross("int1e_ovlp", minimal, mol)[rows] @ orbitals
            projector += parts.T @ parts * (np.sum(parts[:, chosen] ** 2) > 1.5)
    return projector


def _alike_in_pairs(mol: Any, active: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Return the density averaged between πx and πy, and so on, as PySCF's CASCI needs them."""
    bases = dict(zip(mol.irrep_id, mol.symm_orb))
    exchange = sum(
        bases.get(x if x in (0, 1, 4, 5) else x ^ 1, own) @ own.T for x, own in bases.items()
    )
    exchange = active.T @ mol.intor_symmetric("int1e_ovlp") @ exchange @ active
    whole = np.allclose(
        exchange @ exchange, np.eye(len(density)), atol=1e-5
    )  # no partner is missing
    return (density + exchange @ density @ exchange) / 2 if whole else density


def _entropies(turn: np.ndarray, dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """Return those of the orbitals in the columns of `turn`, averaged over the spin."""
    each = np.einsum("pk,pq,qk->k", turn, dm1, turn) / 2
    pairs = np.einsum("pk,qk->kpq", turn, turn).reshape(len(turn), -1)
    return entropies_of(each, each, np.sum(pairs @ dm2.reshape(pairs.shape[1], -1) * pairs, 1) / 2)


def _split(
    orbitals: np.ndarray, projector: np.ndarray, irreps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the combinations that lie mostly outside the projector, and mostly inside."""
    if not projector.any():
        return orbitals, orbitals[:, :0]
    weights, turn = symm.eigh(projector, irreps)
    return orbitals @ turn[:, weights <= 0.5], orbitals @ turn[:, weights > 0.5]


def select_active(mc: Any, threshold: float | None = None, **options: Any) -> Selection:
    """Choose the strongly correlated orbitals of a large active space, by a cheap DMRG.

    The natural orbitals are judged by their entropy, averaged over the directions of the spin. So
    every open shell is chosen, and degenerate orbitals stay together. With several roots each
    orbital counts by its highest entropy.

    Args:
        mc: A CASCI or CASSCF object with the large space, in restricted orbitals. It is not
            changed.
        threshold: The least entropy in nats, of at most ln 4 = 1.39. By default the cut goes into
            the widest gap near 0.14, and a metal's d shell is completed once a part of it is
            chosen.
        **options: Those of `Settings`. By default `bond_dim` is 64, and `max_cycle` 0.

    Returns:
        `(ncas, nelecas, mo_coeff)`, as PySCF's AVAS gives them. `mo_coeff` has all orbitals: core,
        active and virtual. `plot.selection` draws this result.

    Example:
        >>> ncas, nelecas, mo_coeff = select_active(mcscf.CASCI(mf, 30, 30))
        >>> mcscf.CASSCF(mf, ncas, nelecas).run(mo_coeff)
    """
    if threshold is not None and not (
        isinstance(threshold, Real) and 0 <= float(threshold) < np.log(4)
    ):
        raise InputError(f"threshold must be an entropy from 0 to ln 4 = 1.39, got {threshold!r}")
    if not hasattr(mc, "ncas") or np.ndim(mc.ncore):
        raise InputError("select_active needs a CASCI or CASSCF object with restricted orbitals")
    check_memory(
        "select_active", 32 * mc.ncas**4 / MB, "Use fewer orbitals", options.get("max_memory")
    )
    optimizer: Any = GradBEAOrbitalOptimizer(
        mc, **({} if options.get("accuracy") else CHEAP) | options
    ).run()
    coefficients = mc._scf.mo_coeff if mc.mo_coeff is None else mc.mo_coeff
    core, active, virtual = np.hsplit(np.asarray(coefficients), [mc.ncore, mc.ncore + mc.ncas])
    irreps = scf.hf_symm.get_orbsym(mc.mol, active) if optimizer.irrep else np.zeros(mc.ncas, int)
    density = np.mean([x.make_rdm1() for x in optimizer.states], axis=0)
    if optimizer.irrep and mc.mol.groupname in ("Dooh", "Coov"):
        density = _alike_in_pairs(mc.mol, active, density)
    occupations, turn = symm.eigh(density, irreps)
    entropies = np.max([_entropies(turn, *x.make_rdm12()) for x in optimizer.states], axis=0)
    order, irreps = np.argsort(-entropies), np.asarray(irreps)[abs(turn).argmax(0)]
    entropies, occupations, irreps, natural = (
        entropies[order],
        occupations[order],
        irreps[order],
        active @ turn[:, order],
    )
    cut = _widest_gap(entropies) if threshold is None else threshold
    chosen = _with_partners(
        (entropies >= cut) | (abs(occupations - 1) < OPEN_SHELL), entropies, occupations
    )
    if not chosen.any():
        raise InputError(
            f"no orbital has an entropy above {cut:g}; the largest is {entropies[0]:.3f}"
        )
    shells = _d_shells(mc.mol, natural, chosen) * (threshold is None)
    (full, more_full), (empty, more_empty) = (
        _split(natural[:, rest], shells[np.ix_(rest, rest)], irreps[rest])
        for rest in (~chosen & (occupations > 1), ~chosen & (occupations <= 1))
    )
    middle = np.hstack(
        [more_full, natural[:, chosen][:, np.argsort(-occupations[chosen])], more_empty]
    )
    nelecas = int(np.sum(mc.nelecas)) - 2 * full.shape[1]
    selection = Selection(
        (middle.shape[1], nelecas, np.hstack([core, full, middle, empty, virtual]))
    )
    selection.entropies, selection.occupations, selection.chosen, selection.threshold = (
        entropies,
        occupations,
        chosen,
        cut,
    )
    lib.logger.note(
        optimizer,
        "select_active: %d electrons in %d orbitals, with the cut at an entropy of %.3f",
        nelecas,
        selection[0],
        cut,
    )
    return selection

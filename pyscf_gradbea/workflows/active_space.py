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
PARTNER = 0.25  # of an orbital's entropy, which each of up to three that correlate it has at least
D_BLOCKS = {3: range(21, 30), 4: range(39, 48), 5: (57, *range(71, 81))}  # nuclear charges


class Selection(tuple[int, Any, np.ndarray]):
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


def _widest_gap(entropies: np.ndarray, occupations: np.ndarray) -> float:
    """Return an entropy within the widest gap. The entropies must be in falling order.

    A full orbital owes its entropy to empty ones, and the reverse. So the cut goes below the first
    of either kind if the other is chosen, unless an open shell may be what correlates that.
    """
    low, high = WINDOW * min(entropies[0] / STRONG, 1)
    is_open = abs(occupations - 1) < OPEN_SHELL
    # An open shell's entropy is that of its spin, and sets no other orbital apart.
    upper = np.where(is_open, np.minimum(entropies, high), entropies)
    lower = np.maximum(np.append(entropies[1:], 0), 1e-12)
    last = np.argmax(np.where((upper >= low) & (lower <= high), upper / lower, 0))
    sides = [np.flatnonzero(~is_open & side) for side in (occupations > 1, occupations < 1)]
    if all(map(len, sides)):
        first, second = sorted(side[0] for side in sides)
        if first <= last and entropies[second] >= PARTNER * entropies[first] * is_open.any():
            last = max(last, second)
    return float(np.sqrt(upper[last] * lower[last]) if last + 1 < len(upper) else upper[last] / 2)


def _with_partners(
    chosen: np.ndarray, entropies: np.ndarray, occupations: np.ndarray
) -> np.ndarray:
    """Return the choice with all that are degenerate with a chosen orbital."""
    same_side = np.equal.outer(occupations > 1, occupations > 1)
    alike = same_side & np.isclose(entropies[:, None], entropies, DEGENERATE, 0)
    return alike[chosen].any(0)


def _d_shells(mol: Any, orbitals: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the projector on the valence d shells of which half an orbital is chosen."""
    projector = np.zeros((orbitals.shape[1],) * 2)
    for atom in range(mol.natm):
        charge = gto.charge(symbol := mol.atom_pure_symbol(atom))
        if shell := next((n for n, metals in D_BLOCKS.items() if charge in metals), None):
            # PySCF's minimal basis lacks the valence d function of several early metals.
            atomic = gto.M(
                atom=[(symbol, mol.atom_coord(atom))],
                unit="bohr",
                basis="ano",
                spin=None,
                verbose=0,
            )
            rows = atomic.search_ao_label(f" {shell}d")
            parts = gto.intor_cross("int1e_ovlp", atomic, mol)[rows] @ orbitals
            projector += parts.T @ parts * (np.sum(parts[:, chosen] ** 2) > 0.5)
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
    """Return the entropies of the orbitals in the columns of `turn`, averaged over the spin."""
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
        active and virtual. `nelecas` is (alpha, beta) if the state's spin is not the molecule's.
        `plot.selection` draws this result.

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
    cut = _widest_gap(entropies, occupations) if threshold is None else threshold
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
    count = int(np.sum(mc.nelecas)) - 2 * full.shape[1]
    excess = round(np.trace(np.subtract(*optimizer.state.make_rdm1s())))
    # PySCF gives a bare number the molecule's spin.
    nelecas = count if excess == mc.mol.spin else ((count + excess) // 2, (count - excess) // 2)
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
        count,
        selection[0],
        cut,
    )
    return selection

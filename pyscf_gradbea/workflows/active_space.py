"""Chooses an active space by the orbitals' entropies, after Stein and Reiher (2016)."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib, scf, symm

from .. import GradBEAOrbitalOptimizer, InputError
from ..mps.observables.correlations import entropies_of
from ..system.memory import MB, check_memory
from .metal_shells import Orbitals, atomic_shells, joined, split_off, split_off_second_shell

CHEAP = {"bond_dim": 64, "max_cycle": 0}  # entropies settle long before the energy does
# The cut goes into the widest gap that meets this range, which lies around a tenth of ln 4. Where
# no entropy reaches STRONG, the range shrinks in proportion.
WINDOW, STRONG = np.array([0.11, 0.18]), 0.25
DEGENERATE = 0.04  # the relative difference in entropy that a cheap DMRG leaves within a level
OPEN_SHELL = 0.5  # the most by which an open shell's occupation differs from 1
PARTNER = 0.25  # of an orbital's entropy, which each of up to three that correlate it has at least
SAME_LEVEL = 2e-3  # in hartree, between orbitals that symmetry makes alike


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


class _Candidates(NamedTuple):
    """All orbitals. The large space's are its natural ones, in the order of their entropies."""

    mol: Any
    core: Orbitals
    natural: Orbitals
    virtual: Orbitals
    occupations: np.ndarray

    def arranged(self, chosen: np.ndarray, complete: bool, double_shell: bool) -> list[Orbitals]:
        """Return the full, the active and the empty orbitals.

        To `complete` the choice adds the rest of each metal's shell of which half an orbital is
        chosen. `double_shell` does so for every metal, and looks beyond the large space.
        """
        own = self.natural[np.flatnonzero(chosen)[np.argsort(-self.occupations[chosen])]]
        full, empty = (
            self.natural[~chosen & x] for x in (self.occupations > 1, self.occupations <= 1)
        )
        shells = [
            x
            for x in atomic_shells(self.mol)
            if double_shell or complete and np.sum((x @ own.coefficients) ** 2) > 0.5
        ]
        valence, core, virtual = (
            np.reshape(np.vstack(shells) if shells else [], (-1, self.mol.nao)),
            self.core,
            self.virtual,
        )
        if shells and double_shell:
            core, full, empty, virtual = (
                core[:0],
                joined(core, full),
                joined(empty, virtual),
                virtual[:0],
            )
        more_full, full = split_off(full, valence, bonds=double_shell)
        more_empty, empty = split_off(empty, valence)
        if shells and double_shell:
            # Those that the entropies have chosen count towards the shell.
            second = np.vstack(atomic_shells(self.mol, 1))
            weak = self.natural[chosen & (self.occupations < OPEN_SHELL)]
            present = np.count_nonzero(weak.by_weight(second)[0] > 0.5)
            added, empty = split_off_second_shell(empty, second, len(second) - present)
            more_empty = joined(more_empty, added)
        return [joined(core, full), joined(more_full, own, more_empty), joined(empty, virtual)]

    def of_size(self, ncas: int, double_shell: bool) -> tuple[np.ndarray, list[Orbitals]]:
        """Return the choice and its arrangement that have `ncas` active orbitals.

        Open shells come first, then the metals' shells if there is room, then the entropies.
        """
        is_open, sizes = abs(self.occupations - 1) < OPEN_SHELL, set()
        ranks = np.argsort(np.argsort(~is_open, kind="stable"))
        for complete in (True, False)[: 2 - double_shell]:
            for count in range(min(ncas, len(ranks)), is_open.sum() - 1, -1):
                arranged = self.arranged(ranks < count, complete, double_shell)
                if arranged[1].size == ncas:
                    return ranks < count, arranged
                sizes.add(arranged[1].size)
        least = min(sizes, default=is_open.sum())
        kinds = "the open shells" + " and the metals' double shells" * double_shell
        if least > ncas:
            raise InputError(f"ncas={ncas} is too small, since {kinds} take {least} orbitals")
        raise InputError(
            f"no choice with {kinds} has {ncas} orbitals, but there are {sorted(sizes)}"
        )


def _check_whole_levels(chosen: np.ndarray, levels: np.ndarray, *figures: np.ndarray) -> None:
    """Raise InputError if a choice by number parts orbitals that symmetry makes alike."""
    for k in np.flatnonzero(chosen):
        alike = _with_partners(np.arange(len(chosen)) == k, *figures) & (
            abs(levels - levels[k]) < SAME_LEVEL
        )
        if (left := np.sum(alike & ~chosen)) > 0:
            taken = alike.sum() - left
            raise InputError(
                f"ncas cuts through a level of {alike.sum()} degenerate orbitals. Raise it by "
                f"{left}" + f", or lower it by {taken}" * bool(taken < chosen.sum())
            )


def select_active(
    mc: Any,
    threshold: float | None = None,
    ncas: int | None = None,
    double_shell: bool = False,
    **options: Any,
) -> Selection:
    """Choose the strongly correlated orbitals of a large active space, by a cheap DMRG.

    The natural orbitals are judged by their entropy, averaged over the directions of the spin. So
    every open shell is chosen, and degenerate orbitals stay together. With several roots each
    orbital counts by its highest entropy.

    Args:
        mc: A CASCI or CASSCF object with the large space, in restricted orbitals. It is not
            changed.
        threshold: The least entropy in nats, of at most ln 4 = 1.39. By default the cut goes into
            the widest gap near 0.14, and a metal's d or f shell is completed once a part of it is
            chosen.
        ncas: The number of orbitals to choose, in the place of a threshold.
        double_shell: Gives every metal its whole d or f shell, the shell that correlates it, and
            its bonds to the ligands. They may lie outside the large space too.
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
    if not isinstance(double_shell, (bool, np.bool_)):
        raise InputError(f"double_shell must be True or False, got {double_shell!r}")
    if ncas is not None:
        most = np.shape(mc._scf.mo_coeff)[-1] if double_shell else mc.ncas
        if isinstance(ncas, bool) or not isinstance(ncas, Integral) or not 0 < ncas <= most:
            raise InputError(f"ncas must be a whole number from 1 to {most}, got {ncas!r}")
        if threshold is not None:
            raise InputError("give either threshold or ncas")
    if double_shell and (second := atomic_shells(mc.mol, 1)):
        outer = np.asarray(mc._scf.mo_coeff if mc.mo_coeff is None else mc.mo_coeff)[:, mc.ncore :]
        everything = Orbitals(outer, np.zeros(outer.shape[1], int))
        split_off_second_shell(everything, np.vstack(second), sum(map(len, second)))
    check_memory(
        "select_active", 32 * mc.ncas**4 / MB, "Use fewer orbitals", options.get("max_memory")
    )
    optimizer: Any = GradBEAOrbitalOptimizer(
        mc, **({} if options.get("accuracy") else CHEAP) | options
    ).run()
    coefficients = mc._scf.mo_coeff if mc.mo_coeff is None else mc.mo_coeff
    coefficients = np.asarray(coefficients)
    labels = (
        scf.hf_symm.get_orbsym(mc.mol, coefficients) if optimizer.irrep else 0 * coefficients[0]
    )
    every, end = Orbitals(coefficients, np.array(labels, int)), mc.ncore + mc.ncas
    active, irreps = coefficients[:, mc.ncore : end], every.irreps[mc.ncore : end]
    density = np.mean([x.make_rdm1() for x in optimizer.states], axis=0)
    if optimizer.irrep and mc.mol.groupname in ("Dooh", "Coov"):
        density = _alike_in_pairs(mc.mol, active, density)
    occupations, turn = symm.eigh(density, irreps)
    entropies = np.max([_entropies(turn, *x.make_rdm12()) for x in optimizer.states], axis=0)
    order = np.argsort(-entropies)
    entropies, occupations, turn = entropies[order], occupations[order], turn[:, order]
    natural = Orbitals(active @ turn, irreps[abs(turn).argmax(0)])
    candidates = _Candidates(mc.mol, every[: mc.ncore], natural, every[end:], occupations)
    if ncas is None:
        cut = _widest_gap(entropies, occupations) if threshold is None else threshold
        strong = (entropies >= cut) | (abs(occupations - 1) < OPEN_SHELL)
        chosen = _with_partners(strong, entropies, occupations)
        full, middle, empty = candidates.arranged(chosen, threshold is None, double_shell)
    else:
        chosen, (full, middle, empty) = candidates.of_size(ncas, double_shell)
        cut = entropies[chosen].min(initial=np.log(4))
        if middle.size == chosen.sum():
            levels = np.einsum("pk,pq,qk->k", turn, mc.get_h1eff(coefficients)[0], turn)
            _check_whole_levels(chosen, levels, entropies, occupations)
    if not middle.size:
        raise InputError(
            f"no orbital has an entropy above {cut:g}; the largest is {entropies[0]:.3f}"
        )
    count = int(np.sum(mc.nelecas)) + 2 * (mc.ncore - full.size)
    excess = round(np.trace(np.subtract(*optimizer.state.make_rdm1s())))
    # PySCF gives a bare number the molecule's spin.
    nelecas = count if excess == mc.mol.spin else ((count + excess) // 2, (count - excess) // 2)
    selection = Selection((middle.size, nelecas, joined(full, middle, empty).coefficients))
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

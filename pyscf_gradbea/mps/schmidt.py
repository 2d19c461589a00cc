"""Canonical forms and Schmidt values."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .state import MPS, Label, Site, keys_by_label

Spectrum = dict[Label, np.ndarray]


class SchmidtForm(NamedTuple):
    """A normalized, right-canonical state with every bond in its Schmidt basis.

    `spectra[i]` holds the Schmidt values of the bond to the left of site i. In `su2` the square
    of one is the weight of a whole multiplet.
    """

    state: MPS
    spectra: list[Spectrum]


# These three call LAPACK itself, since for tiny matrices NumPy's checks take most of the time.
def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    v, values, ut, failed = lapack.dgesdd(matrix.T, full_matrices=False)
    if failed:  # the fast driver does on rare, harmless matrices
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return ut.T, values, v.T


def singular_values(matrix: np.ndarray) -> np.ndarray:
    _, values, _, failed = lapack.dgesdd(matrix.T, compute_uv=False)
    return svd(matrix)[1] if failed else values


def _column_basis(matrix: np.ndarray) -> np.ndarray:
    """Return the Q of a thin QR decomposition."""
    work = 32 * matrix.shape[1]
    reflectors, scales, _, _ = lapack.dgeqrf(matrix, work)
    return lapack.dorgqr(reflectors[:, : len(scales)], scales, work, True)[0]


def count_kept(spectrum: Spectrum, bond_dim: int | None, cutoff: float) -> dict[Label, int]:
    """Return how many values of each label are among the `bond_dim` largest, and above `cutoff`."""
    values = np.concatenate(list(spectrum.values()))
    owners = np.repeat(np.arange(len(spectrum)), [len(s) for s in spectrum.values()])
    kept = np.argsort(-values, kind="stable")[:bond_dim]
    kept = kept[values[kept] >= cutoff * np.linalg.norm(values)]
    counts = np.bincount(owners[kept], minlength=len(spectrum))
    return {label: int(count) for label, count in zip(spectrum, counts) if count}


def weighted(site: Site, spectrum: Spectrum, side: int) -> Site:
    """Return the site times the values on its left (side 0) or right (side 2) bond."""
    shape = (1, -1) if side else (-1, 1)
    return {key: block * spectrum[key[side]].reshape(shape) for key, block in site.items()}


def _left_canonical(state: MPS) -> list[Site]:
    sites: list[Site] = []
    carried = {state.sector.first_label: np.eye(state.nroots)}
    for given in state.sites:
        site = {key: carried[key[0]] @ m for key, m in given.items() if key[0] in carried}
        if len(sites) < len(state.sites) - 1:
            carried = {}
            for label, keys in keys_by_label(site, 2).items():
                stacked = np.concatenate([site[key] for key in keys])
                rows = _column_basis(stacked)
                carried[label] = rows.T @ stacked
                for key in keys:
                    site[key], rows = rows[: len(site[key])], rows[len(site[key]) :]
        sites.append(site)
    return sites


def is_right_canonical(state: MPS) -> bool:
    """Return whether the state is right-canonical and normalized, with every label of a bond on
    both of its sites.
    """
    arriving = {state.sector.first_label}
    for site in state.sites:
        groups = keys_by_label(site, 0)
        if set(groups) != arriving:
            return False
        for keys in groups.values():
            rows = np.concatenate([site[key] for key in keys], 1)
            if not abs(rows @ rows.T - np.eye(len(rows))).max() < 1e-12:
                return False
        arriving = {key[2] for key in site}
    return arriving == {state.sector.last_label}


def with_spectra(state: MPS) -> MPS:
    """Return a state that is in its Schmidt form with its values, so that none are sought again."""
    spectra = [{state.sector.first_label: np.ones(1)}]
    for site in state.sites[:-1]:
        rows = weighted(site, spectra[-1], 0)
        groups = keys_by_label(site, 2).items()
        spectra.append(
            {a: np.linalg.norm(np.vstack([rows[k] for k in x]), axis=0) for a, x in groups}
        )
    return MPS(state.sector, state.sites, spectra)


def _without_small_values(state: MPS, spectra: list[Spectrum], bond_dim: int, cutoff: float) -> MPS:
    """Return the state without what the cuts would discard, or itself if that is nothing."""
    values = [np.sort(np.concatenate(list(own.values())))[::-1] for own in spectra]
    floors = [max(own[min(bond_dim, len(own)) - 1], cutoff) for own in values]
    if all(own[-1] >= floor for own, floor in zip(values, floors)):
        return state
    kept = [{a: x >= floor for a, x in own.items()} for own, floor in zip(spectra, floors)]
    kept.append({state.sector.last_label: np.ones(1, bool)})
    sites = (
        {key: block[np.ix_(left[key[0]], right[key[2]])] for key, block in site.items()}
        for site, left, right in zip(state.sites, kept, kept[1:])
    )
    return MPS(state.sector, [{key: x for key, x in site.items() if x.size} for site in sites])


def schmidt_form(state: MPS, bond_dim: int | None = None, cutoff: float = 0.0) -> SchmidtForm:
    """Keep at most `bond_dim` Schmidt values per bond, and none below `cutoff`.

    Each cut shifts the values of the bonds to its right, by about the weight that it discards.
    """
    if known := state.spectra:  # four times D leave the cuts below nearly all that they can use
        state = _without_small_values(state, known, 4 * (bond_dim or state.bond_dim), cutoff)
        if state.spectra and state.bond_dim <= (bond_dim or state.bond_dim):
            return SchmidtForm(state, known)
    sites, spectra = [], []
    carried = {state.sector.last_label: np.ones((1, 1))}
    for given in reversed(_left_canonical(state)):
        site = {key: m @ carried[key[2]] for key, m in given.items() if key[2] in carried}
        groups = keys_by_label(site, 0)
        parts = {a: svd(np.concatenate([site[k] for k in keys], 1)) for a, keys in groups.items()}
        kept = count_kept({a: part[1] for a, part in parts.items()}, bond_dim, cutoff)
        norm = np.linalg.norm(np.concatenate([parts[a][1][:count] for a, count in kept.items()]))
        isometry: Site = {}
        spectrum, carried = {}, {}
        for label, count in kept.items():
            u, s, vt = parts[label]
            for key in groups[label]:
                width = site[key].shape[1]
                isometry[key], vt = vt[:count, :width], vt[:, width:]
            spectrum[label] = s[:count] / norm
            carried[label] = u[:, :count] * spectrum[label]
        sites.append(isometry)
        spectra.append(spectrum)
    first = state.sector.first_label  # what is left is a sign, or the roots and their weights
    sites[-1] = {key: carried[first] @ matrix for key, matrix in sites[-1].items()}
    spectra[-1] = {first: np.ones(state.nroots)}
    return SchmidtForm(MPS(state.sector, sites[::-1]), spectra[::-1])

"""Writes a Hamiltonian as other programs and people would, with no code from the package."""

import gzip
import itertools

import numpy as np
from pyscf import ao2mo

LAYOUTS = "restricted", "blocks", "interleaved", "stacked"


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _two_body(rng, eri, mixed, everything):
    norb, records = len(eri), []
    for i, j, k, l in itertools.product(range(norb), repeat=4):
        if everything:
            records.append((eri[i, j, k, l], i, j, k, l))
        elif i >= j and k >= l and (mixed or (i, j) >= (k, l)):
            pairs = _pick(rng, (i, j), (j, i)), _pick(rng, (k, l), (l, k))
            first, second = pairs if mixed else _pick(rng, pairs, pairs[::-1])
            records.append((eri[i, j, k, l], *first, *second))
    return [records[n] for n in rng.permutation(len(records))]


def _records(rng, hamiltonian, layout):
    norb, everything = hamiltonian.norb, rng.random() < 0.3
    h1 = np.broadcast_to(hamiltonian.h1, (2, norb, norb))
    eri = [hamiltonian.eri] * 3 if hamiltonian.spin_free else hamiltonian.eri

    def number(orbital, spin):
        shifted = {"interleaved": 2 * orbital + spin, "stacked": orbital + spin * norb}
        return shifted.get(layout, orbital) + 1

    def two(block, s, t):
        found = []
        for v, i, j, k, l in _two_body(rng, ao2mo.restore(1, eri[block], norb), s != t, everything):
            left, right = (number(i, s), number(j, s)), (number(k, t), number(l, t))
            flip = layout in ("interleaved", "stacked") and rng.random() < 0.5
            found.append((v, *right, *left) if flip else (v, *left, *right))
        return found

    def one(s):
        pairs = (_pick(rng, (i, j), (j, i)) for i, j in zip(*np.tril_indices(norb)))
        return [(h1[s, i, j], number(i, s), number(j, s), 0, 0) for i, j in pairs]

    blocks = [two(0, 0, 0), two(2, 1, 1), two(1, 0, 1), one(0), one(1)]
    blocks = blocks[::3] if layout == "restricted" else blocks
    separator = [(0.0, 0, 0, 0, 0)] * (layout == "blocks")
    energies = [(rng.normal(), i + 1, 0, 0, 0) for i in range(norb)] * _pick(rng, 0, 1)
    return (
        [x for block in blocks for x in block + separator]
        + energies
        + [(hamiltonian.ecore, 0, 0, 0, 0)]
    )


def _header(rng, hamiltonian, layout):
    norb, (alpha, beta) = (
        hamiltonian.norb * (2 if layout == "interleaved" else 1),
        hamiltonian.nelec,
    )
    true = _pick(rng, "1", "T", ".TRUE.")
    labels = _pick(rng, f"{norb}*1", ",".join(map(str, rng.integers(-3, 14, norb))))
    keys = [f"NORB={norb}", f"NELEC = {alpha + beta}", f"ORBSYM={labels}", "ISYM=1"]
    keys += [f"MS2= {alpha - beta}"] * (alpha - beta not in (0, 1) or _pick(rng, 0, 1))
    flags = {"blocks": f"IUHF={true}", "interleaved": f"UHF={true}"}
    keys.append(flags.get(layout, _pick(rng, "UHF=.FALSE.", "IUHF=0", "PNTGRP='C2/h'")))
    body = _pick(rng, ",", " ", ",\n", "\n ! a note\n").join(rng.permutation(keys))
    opening, end = _pick(rng, ("&FCI", "&END"), ("$FCI", "$END"), ("&FCI", "/"), ("&FCI", ""))
    title = _pick(rng, "", "", "Water at 0.96 Å, 2 March\n", "\n\n# made by hand\n")
    return title + _pick(rng, str.upper, str.lower)(
        f" {opening} {body}" + _pick(rng, "\n", " ") + end
    )


def write_dialect(rng, hamiltonian, layout):
    number = _pick(
        rng,
        "{:.17g}".format,
        "{:+.16e}".format,
        "{:28.22f}".format,
        lambda x: f"{x:.16E}".replace("E", "D"),
        lambda x: f"{x:.16E}".replace("E", ""),
        "({:.17g}, 0.0)".format,
        "{:.17g} 0.0".format,
    )
    separator, tail = (
        _pick(rng, " ", "    ", "\t", ",", " , "),
        _pick(rng, "", "", "  ", " /", " ! note"),
    )
    lines, roomy = [_header(rng, hamiltonian, layout)], rng.random() < 0.2
    for value, *indices in _records(rng, hamiltonian, layout):
        fields = [f"4*{indices[0]}"] if roomy and len(set(indices)) == 1 else map(str, indices)
        lines.append(separator.join([number(value), *fields]) + tail + "\n" * roomy)
    text = ("\n".join(lines) + _pick(rng, "\n", "")).replace("\n", _pick(rng, "\n", "\r\n", "\r"))
    code = _pick(rng, "utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    data = ("\ufeff" * (code == "utf-16-be") + text).encode(code)
    return _pick(rng, data, data, gzip.compress(data))

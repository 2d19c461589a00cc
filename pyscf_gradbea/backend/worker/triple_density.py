"""Densities that block2 computes: of three particles, and of two between states."""

from functools import reduce
from itertools import product
from typing import Any

import numpy as np

SPINS = {"sz": ["cd", "CD"], "spinless": ["CD"]}
FIT_SWEEPS, FIT_TOLERANCE = 8, 1e-7  # in the norm
PERTURBER_TOLERANCE = 1e-5  # for an operator of norm 1, whose state is only wanted to four digits


def applied(
    driver: Any,
    symmetry: str,
    ket: Any,
    operator: tuple[np.ndarray, np.ndarray, bool],
    bond_dim: int,
    tolerance: float = FIT_TOLERANCE,
) -> Any:
    """Return Σ_σ a†_xσ W_σ|ket>, with W as the engine has it, or else with the adjoint operator.

    The last site x takes up the electron or gives it, so that the state stays in its sector.
    """
    terms, last, (one, two, creates) = driver.expr_builder(), np.eye(driver.n_sites)[-1], operator
    one, two = np.outer(last, one), np.einsum("x,jki->xkij", last, two)
    if creates:
        one, two = np.ascontiguousarray(one.T), np.ascontiguousarray(two.T)
    if symmetry == "su2":
        terms.add_sum_term("(C+D)0", np.sqrt(2) * one, cutoff=0.0)
        terms.add_sum_term("((C+(C+D)0)1+D)0", 2 * two, cutoff=0.0)
    for outer in SPINS.get(symmetry, []):
        terms.add_sum_term(outer, one, cutoff=0.0)
        for inner in SPINS[symmetry]:
            terms.add_sum_term(outer[0] + inner + outer[1], two, cutoff=0.0)
    mpo = driver.get_mpo(terms.finalize(), cutoff=0.0, add_ident=False)
    bra = driver.get_random_mps("FITTED", bond_dim)
    driver.multiply(bra, mpo, ket, FIT_SWEEPS, tolerance, bra_bond_dims=[bond_dim])
    return bra


def excitation_products(
    driver: Any, symmetry: str, bra: Any, ket: Any, count: int, masks: Any = None
) -> np.ndarray:
    """Return <bra|E_pq E_rs ...|ket> of `count` factors. In `sz` a first axis lists their spins."""
    if symmetry == "su2":
        strings = [reduce(lambda rest, _: f"((C+D)0+{rest})0", range(count - 1), "(C+D)0")]
    else:
        strings = list(map("".join, product(SPINS[symmetry], repeat=count)))
    return np.array(
        [
            np.asarray(x)
            for x in driver.get_npdm(ket, count, bra, npdm_expr=strings, index_masks=masks)
        ]
    )

"""The Wigner–Eckart theorem for a vector operator in spin space."""

import numpy as np

from ..spin import clebsch_gordan


def vector_components(bra: int, ket: int) -> np.ndarray:
    """Return <S M| V |S' M'> at [xyz, M, M'] for 2S = `bra` and 2S' = `ket`, with M falling.

    V is scaled so that V_z is 1 at M = M' = min(S, S'). It is zero if it cannot couple the two.
    """
    lowest = min(bra, ket)
    if abs(bra - ket) > 2 or bra + ket == 0:
        return np.zeros((3, bra + 1, ket + 1), complex)
    up, z, down = (
        np.array(
            [
                [clebsch_gordan(ket, n, 2, q, bra, m) for n in range(ket, -ket - 1, -2)]
                for m in range(bra, -bra - 1, -2)
            ]
        )
        for q in (2, 0, -2)
    )
    cartesian = np.array([(down - up) / np.sqrt(2), 1j * (down + up) / np.sqrt(2), z])
    return cartesian / clebsch_gordan(ket, lowest, 2, 0, bra, lowest)

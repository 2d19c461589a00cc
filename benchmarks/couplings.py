"""Fe4S4's three spin couplings as singlets, each from its determinant, and a run with no guess."""

from itertools import combinations

import numpy as np
from common import cluster, optimize, parser

from pyscf_gradbea import extrapolate

IRONS = {"A": range(2, 7), "B": range(7, 12), "C": range(24, 29), "D": range(29, 34)}
# H. Zhai's determinants, named for the pairs of irons whose spins are parallel.
GUESSES = {
    "AB, CD": "222aaaaaaaaa222222222222bbbb2bbbbb22",
    "AC, BD": "222aaaab2bbb222222222222aaaaabbbbb22",
    "AD, BC": "222aaaab2bbb222222222222bbbbbaaaaa22",
    "no guess": None,
}

if __name__ == "__main__":
    options = parser(__doc__)
    add = options.add_argument
    add("-D", "--bond-dims", type=int, nargs="+", default=[64, 100, 160, 256])
    add("--max-cycle", type=int, default=30, help="orbital steps, at the first D")
    add("--couplings", nargs="+", choices=GUESSES, default=list(GUESSES))
    arguments = options.parse_args()
    hamiltonian, (first, *larger) = cluster(arguments, "fe4s4"), arguments.bond_dims
    pairs = ("".join(pair) for pair in combinations(IRONS, 2))
    print(
        "| parallel |", f"D = {first} | D = {larger[-1]} | extrapolated |", " | ".join(pairs), "|"
    )
    for name in arguments.couplings:
        opt, _ = optimize(
            hamiltonian, bond_dim=first, guess=GUESSES[name], max_cycle=arguments.max_cycle
        )
        *_, last = results = opt.dmrg(larger)
        fit, products = extrapolate(results), last.state.spin_correlation(list(IRONS.values()))
        energies = f"{opt.e_tot:.4f} | {last.energy:.4f} | {fit.energy:.4f} ± {fit.error:.4f}"
        spins = " | ".join(f"{x:.2f}" for x in products[np.triu_indices(len(IRONS), 1)])
        print(f"| {name} | {energies} | {spins} |", flush=True)

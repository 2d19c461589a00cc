"""Three singlets of anthracene's 14 π orbitals in 6-31G, at D = 64 in three sets of orbitals.

The reference is DMRG at a D whose own error is far smaller, in our orbitals.
"""

import numpy as np
from common import optimize
from pyscf.data.nist import HARTREE2EV
from suite import acene, valence_space

from pyscf_gradbea.hamiltonian.hamiltonian import interaction_of
from pyscf_gradbea.orbitals.bases import Bases
from pyscf_gradbea.orbitals.ordering import fiedler_order

if __name__ == "__main__":
    model, usual = valence_space(acene(3), ["C 2pz"]), {"bond_dim": 64, "nroots": 3}
    local = Bases(model, False, np.random.default_rng(0), lambda: None).localized()[0]
    local = local[:, fiedler_order(interaction_of(model.rotated(local)).exchange())]
    runs = {
        "canonical": optimize(model, start="given", max_cycle=0, **usual),
        "localized, in Fiedler order": optimize(model, start=local, max_cycle=0, **usual),
        "ours": optimize(model, **usual),
    }
    before, reference = runs["ours"][0].dmrg([250, 400])
    exact = reference.e_states
    print(f"reference: {exact}, {1000 * (before.energy - reference.energy):.4f} mEh below D = 250")
    for name, (opt, watch) in runs.items():
        errors = opt.e_states - exact
        gaps = (errors[1:] - errors[0]) * HARTREE2EV
        print(f"{name}: {1000 * errors.mean():.3f} mEh, gaps off by {gaps.round(4)} eV, ", end="")
        print(f"{len(opt.history) - 1} cycles in {watch.seconds:.0f} s", flush=True)
    opt, watch = optimize(model, bond_dim=64)
    print(f"one root: {len(opt.history) - 1} cycles in {watch.seconds:.0f} s")

"""The method: starting orbitals, descent on the BEA, the energy stage, the baselines."""

"""DMRG in given orbitals: the runner, its schedules, screening and error estimates."""

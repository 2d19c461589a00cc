"""Orbitals as arrays: mean fields, localization, ordering, search directions, line searches."""

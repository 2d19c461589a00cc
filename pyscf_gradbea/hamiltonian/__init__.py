"""Integrals: their forms, their rotation and where they come from."""

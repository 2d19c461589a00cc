"""Expectation values of a matrix product state."""

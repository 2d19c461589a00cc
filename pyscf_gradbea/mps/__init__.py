"""Block-sparse matrix product states and their mathematics, in NumPy alone."""

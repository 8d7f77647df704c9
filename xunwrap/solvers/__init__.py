"""Solvers that unwrap one tile, on NumPy arrays."""

"""Interferograms whose true phase is known. NumPy only."""

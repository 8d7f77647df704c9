"""Compiled image operations that are not specific to radar. NumPy only."""

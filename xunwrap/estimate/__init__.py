"""Frequency, residues, coherence and filters, on NumPy arrays."""

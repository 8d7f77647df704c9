"""Small compiled building blocks that know nothing of radar. NumPy only."""

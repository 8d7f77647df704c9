"""How a lazy result is computed and stored. It knows no radar and no file format.

docs/plan.md describes the parts and how they work together.
"""

"""Networks of pairs, and loop closure."""

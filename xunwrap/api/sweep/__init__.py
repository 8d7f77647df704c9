"""`sweep`: comparing unwrapping settings on a sample of the data."""

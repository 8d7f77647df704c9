"""Time series: the SBAS inversion, its reference, the model, and when to trust a velocity."""

"""Time series: the reference point, the SBAS inversion, and the rules for trusting a velocity."""

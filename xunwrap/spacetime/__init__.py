"""Unwrapping in space and time: one wrapped phase for each date, at points or on a grid."""

"""Interferograms from pairs of single-look complex images."""

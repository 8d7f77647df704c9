"""Interferograms whose true phase is known. NumPy only."""

from xunwrap.simulate.scenes import KINDS, Scene, atmosphere, fractal, observed, scene, speckle

__all__ = ["KINDS", "Scene", "atmosphere", "fractal", "observed", "scene", "speckle"]

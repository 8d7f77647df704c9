"""Interferograms whose true phase is known. NumPy only."""

from xunwrap.simulate.chains import CHAINS, delivered
from xunwrap.simulate.scenes import KINDS, Scene, atmosphere, fractal, observed, scene, speckle

__all__ = [
    "CHAINS",
    "KINDS",
    "Scene",
    "atmosphere",
    "delivered",
    "fractal",
    "observed",
    "scene",
    "speckle",
]

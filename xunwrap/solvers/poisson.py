"""Unweighted least-squares integration of a gradient: a Poisson equation that one DCT solves."""

import numpy as np
from scipy import fft


def integrate_unweighted(dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
    """Return the float64 phase of mean 0 whose differences best fit `dy` and `dx`, in radians.

    Their shapes are (ny - 1, nx) and (ny, nx - 1). The normal equations are ∇²φ = div(dy, dx) with
    Neumann borders, which the discrete cosine transform diagonalises (Ghiglia and Pritt, 1998).
    """
    divergence = np.diff(dy, axis=0, prepend=0.0, append=0.0)
    divergence += np.diff(dx, axis=1, prepend=0.0, append=0.0)
    down, across = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in divergence.shape)
    eigenvalues = np.add.outer(down, across)
    eigenvalues[0, 0] = np.inf
    return fft.idctn(fft.dctn(divergence) / eigenvalues)

"""SNAPHU, by Chen and Zebker (2001), through the optional `snaphu` package."""

import subprocess
import sys
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np

from xunwrap.solvers.custom import Custom
from xunwrap.solvers.protocol import Solution, Tile

# SNAPHU refuses an image that is smaller than its window for averaging gradients.
_SMALLEST_SIDE = 8

# SNAPHU logs to the stdout that it inherits. It runs in a child process, since redirecting this
# process's stdout would silence every thread.
_CHILD = """
import sys, numpy, snaphu
nlooks, cost, init = sys.argv[1:]
igram, corr = numpy.load("igram.npy"), numpy.load("corr.npy")
unw, conncomp = snaphu.unwrap(igram, corr, float(nlooks), cost, init, mask=igram != 0)
numpy.save("unw.npy", unw)
numpy.save("conncomp.npy", conncomp)
"""


@dataclass(frozen=True)
class Snaphu:
    """Unwrap each tile by SNAPHU, in a process of its own. It needs `xunwrap[snaphu]`.

    Parameters
    ----------
    cost
        SNAPHU's statistical cost: `"smooth"`, or `"defo"`, which allows for discontinuities.
    init
        The initial solution: `"mcf"`, by minimum-cost flow, whose code has a non-commercial
        licence, or `"mst"`, by a minimum spanning tree.
    """

    cost: Literal["smooth", "defo"] = "smooth"
    init: Literal["mcf", "mst"] = "mcf"

    def __post_init__(self) -> None:
        if self.cost not in ("smooth", "defo"):
            raise ValueError(f"cost must be 'smooth' or 'defo', not {self.cost!r}")
        if self.init not in ("mcf", "mst"):
            raise ValueError(f"init must be 'mcf' or 'mst', not {self.init!r}")
        if find_spec("snaphu") is None:
            raise ImportError("this solver needs the snaphu extra: pip install 'xunwrap[snaphu]'")

    def solve(self, tile: Tile) -> Solution:
        """Unwrap the tile. Pixels outside SNAPHU's connected components get a quality of 0."""
        return Custom(self._run).solve(tile)

    def _run(
        self, igram: np.ndarray, corr: np.ndarray, nlooks: float
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, cols = igram.shape
        padding = [(0, max(_SMALLEST_SIDE - size, 0)) for size in igram.shape]
        with tempfile.TemporaryDirectory(prefix="xunwrap-") as name:
            folder = Path(name)
            np.save(folder / "igram.npy", np.pad(igram, padding))
            np.save(folder / "corr.npy", np.pad(corr, padding))
            command = [sys.executable, "-c", _CHILD, str(max(nlooks, 1)), self.cost, self.init]
            child = subprocess.run(
                command, cwd=folder, capture_output=True, text=True, errors="replace"
            )
            if child.returncode:
                raise RuntimeError(
                    f"SNAPHU failed on a tile of {rows} x {cols} with the status "
                    f"{child.returncode}: {child.stderr.strip()[-500:]}"
                )
            phase, labels = np.load(folder / "unw.npy"), np.load(folder / "conncomp.npy")
        return phase[:rows, :cols], labels[:rows, :cols]

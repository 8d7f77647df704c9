"""Solvers that unwrap one tile. Those with options are here, to be passed as `fine=`."""

from xunwrap.solvers.branch_cut import BranchCut
from xunwrap.solvers.kalman import Kalman
from xunwrap.solvers.least_squares import LeastSquares
from xunwrap.solvers.pll import PhaseLockedLoop
from xunwrap.solvers.quality_guided import QualityGuided
from xunwrap.solvers.snaphu import Snaphu

__all__ = ["BranchCut", "Kalman", "LeastSquares", "PhaseLockedLoop", "QualityGuided", "Snaphu"]

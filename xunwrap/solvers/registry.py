"""The solvers by name: choosing one from `fine=`, and describing it for a store."""

import re
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from xunwrap.fingerprint import fingerprint
from xunwrap.solvers.branch_cut import BranchCut
from xunwrap.solvers.custom import Custom
from xunwrap.solvers.flow import Flow
from xunwrap.solvers.kalman import Kalman
from xunwrap.solvers.least_squares import LeastSquares
from xunwrap.solvers.pll import PhaseLockedLoop
from xunwrap.solvers.protocol import Solver
from xunwrap.solvers.quality_guided import QualityGuided
from xunwrap.solvers.snaphu import Snaphu

SOLVERS: dict[str, type[Solver]] = {
    "flow": Flow,
    "least_squares": LeastSquares,
    "branch_cut": BranchCut,
    "quality_guided": QualityGuided,
    "kalman": Kalman,
    "pll": PhaseLockedLoop,
    "snaphu": Snaphu,
}

Fine = (
    Literal["flow", "least_squares", "branch_cut", "quality_guided", "kalman", "pll", "snaphu"]
    | Solver
    | Callable[..., Any]
)


def choose_solver(fine: Fine | str) -> Solver:
    """Return the solver that `fine=` stands for."""
    if isinstance(fine, str) and fine in SOLVERS:
        return SOLVERS[fine]()
    if isinstance(fine, (*SOLVERS.values(), Custom)):
        return fine  # type: ignore[return-value]
    if fine in SOLVERS.values():
        return fine()  # type: ignore[operator]
    if callable(fine):
        return Custom(fine)
    raise ValueError(
        f"fine must be one of {list(SOLVERS)}, a solver from xunwrap.solvers, or a function, "
        f"not {fine!r}"
    )


def describe_solver(solver: Solver) -> str:
    """Return the solver's name, or its repr if options were set.

    The text is the same in any process.
    """
    if isinstance(solver, Custom):
        name = re.sub(r" at 0x\w+", "", _describe_function(solver.function))
        return f"{name} [{fingerprint(solver.function)}]"
    name = next(name for name, kind in SOLVERS.items() if isinstance(solver, kind))
    return name if solver == SOLVERS[name]() else repr(solver)


def _describe_function(function: Callable[..., Any]) -> str:
    """Return the function's name and a checksum of its bytecode, as stores of format 1
    record it.
    """
    if isinstance(function, partial):
        return f"{_describe_function(function.func)} with {function.args} {function.keywords}"
    name = getattr(function, "__qualname__", type(function).__qualname__)
    if (code := getattr(function, "__code__", None)) is None:
        return name
    constants = [value for value in code.co_consts if isinstance(value, int | float | str)]
    return f"{name} #{zlib.crc32(code.co_code + repr((code.co_names, constants)).encode()):08x}"

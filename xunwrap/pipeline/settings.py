"""What the pipeline is to do with each image."""

from dataclasses import dataclass
from typing import Literal

from xunwrap.estimate.filters import Filter
from xunwrap.solvers.protocol import Solver


@dataclass(frozen=True)
class Settings:
    """The checked options of one call."""

    solver: Solver
    nlooks: float | None = None
    filter: Filter | None = None
    coarse: Literal["flow", "reweighted", "weighted"] = "flow"
    """How the coarse solve decides between tiles that disagree."""
    snap: bool = True
    """Whether the result is the input plus whole cycles, or else the solver's own phase."""
    extras: bool = False

    def __post_init__(self) -> None:
        for name in ("snap", "extras"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")

    @property
    def variables(self) -> tuple[str, ...]:
        """The names in the result."""
        extras = ("coarse_phase", "filtered_phase", "cuts") if self.extras else ()
        return ("unwrapped_phase", "conncomp", "reliability", *extras)

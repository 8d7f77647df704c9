"""A verdict on each pair of a stack, from the figures of its report.

The rules are a heuristic. Water or forest lowers a figure in every pair alike, so most limits are
shares of the stack's median.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class _Rule(NamedTuple):
    verdict: str
    column: str
    reason: str
    low: float = -np.inf
    of_median: float = 0
    high: float = np.inf


_LABELLED = "only {:.0%} of its pixels are labelled"
_AGREEMENT = "it disagrees with the other pairs (agreement {:.2f})"
_CYCLES = "loops put {:.0%} of its pixels on a wrong cycle"
_RULES = (
    _Rule("bad", "valid", "it has no data", low=1e-30),
    _Rule("bad", "labelled", _LABELLED, low=0.02, of_median=0.25),
    _Rule("bad", "agreement", _AGREEMENT, of_median=0.5),
    _Rule("bad", "closure_errors", _CYCLES, high=0.25),
    _Rule("doubtful", "labelled", _LABELLED, low=0.1, of_median=0.7),
    _Rule("doubtful", "agreement", _AGREEMENT, of_median=0.75),
    _Rule("doubtful", "closure_errors", _CYCLES, high=0.02),
    _Rule("doubtful", "valid", "only {:.0%} of the image has data", of_median=0.5),
    _Rule("doubtful", "coherence", "its mean coherence is only {:.2f}", of_median=0.5),
)
"""The first that a pair breaks decides."""


def judge(figures: pd.DataFrame) -> pd.DataFrame:
    """The columns `verdict` and `reason`. A figure that is absent or NaN breaks no rule."""
    figures = figures.reindex(columns=list({rule.column for rule in _RULES})).astype(float)
    checked = figures[["labelled", "agreement"]].notna().any(axis=1).to_numpy()
    verdict = np.where(checked, "good", "unchecked").astype(object)
    reason = np.where(checked, "", "it has no labels, and lies in no loop").astype(object)
    for rule in reversed(_RULES):
        values = figures[rule.column]
        limit = max(rule.low, rule.of_median * values.dropna().median())
        for pair in np.flatnonzero((values < limit) | (values > rule.high)):
            verdict[pair], reason[pair] = rule.verdict, rule.reason.format(values.iloc[pair])
    return pd.DataFrame({"verdict": verdict, "reason": reason}, figures.index)


def worst_pairs(figures: pd.DataFrame) -> tuple[str, ...]:
    """A line for each pair that is bad or doubtful: the bad first, and then by their labels."""
    table = judge(figures).assign(labelled=figures["labelled"].to_numpy())
    table = table[table["verdict"].isin(["bad", "doubtful"])].sort_values(["verdict", "labelled"])
    lines = (f"{row.Index} is {row.verdict}: {row.reason}" for row in table.itertuples())
    # A pair without dates has the name of its file, which must not steer a terminal.
    return tuple("".join(c if c.isprintable() else " " for c in line) for line in lines)

"""Classification of each pair as good, doubtful or bad, from the statistics of `report`.

The rules are a heuristic, and their limits are judgements: stricter ones drop usable pairs, and
looser ones keep bad pairs. Water or forest lowers a statistic in every pair alike, so most limits
are fractions of its median over the stack.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class _Rule(NamedTuple):
    """A rule, which applies if `column` is under `low`, under `of_median` times its median, or over
    `high`.
    """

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
    _Rule("doubtful", "longest_cut", "it rests on a cut across {:.0%} of the image", high=0.25),
    _Rule("doubtful", "valid", "only {:.0%} of the image has data", of_median=0.5),
    _Rule("doubtful", "coherence", "its mean coherence is only {:.2f}", of_median=0.5),
)
"""The first rule that applies to a pair gives its verdict."""


def judge(statistics: pd.DataFrame) -> pd.DataFrame:
    """Return the columns `verdict` and `reason`.

    No rule applies to a statistic that is absent or NaN.
    """
    statistics = statistics.reindex(columns=list({rule.column for rule in _RULES})).astype(float)
    checked = statistics[["labelled", "agreement"]].notna().any(axis=1).to_numpy()
    verdict = np.where(checked, "good", "unchecked").astype(object)
    reason = np.where(checked, "", "it has no labels, and lies in no loop").astype(object)
    for rule in reversed(_RULES):
        values = statistics[rule.column]
        limit = max(rule.low, rule.of_median * values.dropna().median())
        for pair in np.flatnonzero((values < limit) | (values > rule.high)):
            verdict[pair], reason[pair] = rule.verdict, rule.reason.format(values.iloc[pair])
    return pd.DataFrame({"verdict": verdict, "reason": reason}, statistics.index)


def worst_pairs(statistics: pd.DataFrame) -> tuple[str, ...]:
    """Return a line for each bad pair, then each doubtful one, by ascending labelled fraction."""
    table = judge(statistics).assign(labelled=statistics["labelled"].to_numpy())
    table = table[table["verdict"].isin(["bad", "doubtful"])].sort_values(["verdict", "labelled"])
    lines = (f"{row.Index} is {row.verdict}: {row.reason}" for row in table.itertuples())
    # A pair without dates is named after its file, and that name may hold control characters.
    return tuple("".join(c if c.isprintable() else " " for c in line) for line in lines)

"""Long cuts that divide the land: the cycles between their two sides, decided on the coarse grid.

The cost of a minimum-cost flow grows with each cycle along a rupture, so cuts from the rupture's
tips to the image's border can be cheaper, and leave one side wrong. In nature a high step is hardly
rarer than a low one. So the offset to prefer is the one that leaves the longest stretch of the
line without any step. This is a heuristic:

1. A cut is part of a line if 4 or more of the 5 x 5 nodes around it have cuts through good data.
2. The lines are widened to close their breaks, since a rupture is invisible where it steps by
   whole cycles. The large parts of land that remain are the sides.
3. The sides grow back until they meet, at the weakest edges.
4. Each edge where they meet votes for the offset that would remove its step. Its vote is
   w² cos²(πh): a rupture lowers the weight w, and a step of h cycles shows unless h is whole.
5. Without a clear winner, the two sides get different labels. The exception is a boundary that is
   largely uncut, as the many short cuts in rough relief give.
"""

import numpy as np
from scipy import ndimage

from xunwrap.kernels.windows import dilate, window_sum
from xunwrap.pipeline.sides import Sides, find_sides

# Rule 1. With a higher count the filtered `rupture` is missed, and half of it is wrong. A lower one
# finds more lines, and unlabels the land along them. `_GOOD_WEIGHT` only leaves out noise.
_WINDOW, _LONG = 5, 4
_GOOD_WEIGHT = 0.02
# In nodes. The narrow band keeps small sides; the wide one closes the breaks of long ruptures.
_REACHES = (3, 8)
# A clear winner has this many times the runner-up's votes, plus those of a few good edges. Higher
# values split the labels of `rupture` more often, and lower ones let more wrong offsets pass.
_CLEAR, _FEW_EDGES = 2.0, 2.0
# The votes that the flow's own offset starts with, so that noise alone moves no side.
_DEFAULT_VOTES = 0.5
# The share of uncut edges is 0.4 to 0.9 in rough relief, and less along an ambiguous rupture. A
# higher limit splits the labels of `mountains`.
_UNCUT = 0.4


def decide_ruptures(
    heights: np.ndarray, weights: np.ndarray, known: np.ndarray, movable: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cycles to add to each node, and a mask of the nodes beside lines without
    a clear winner.

    The cuts' `heights`, in cycles, and the `weights`, 1 if typical, are (2, rows, columns). If the
    solver cannot solve a tile again, the cuts are not `movable`: a side that ought to be shifted
    gets a label of its own instead.
    """
    cycles, unsure = np.zeros(known.shape), np.zeros(known.shape, bool)
    cut = ((np.abs(heights) > 0.5) & (weights > _GOOD_WEIGHT)).any(axis=0)
    lines = cut & (window_sum(cut.astype(np.uint8), _WINDOW) >= _LONG)
    if not lines.any():
        return cycles, unsure
    votes = np.square(weights.clip(max=1) * np.cos(np.pi * heights))
    for reach in _REACHES:
        cuts = np.rint(heights)
        cuts[0, :-1] += np.diff(cycles, axis=0)
        cuts[1, :, :-1] += np.diff(cycles, axis=1)
        cores = ndimage.label(known & ~dilate(lines, reach))[0]
        if sides := find_sides(cores, weights > 0, votes, cuts):
            offsets, groups = _offsets(sides)
            unsure |= sides.between(groups)
            if movable:
                cycles += offsets[sides.labels]
            else:
                unsure |= sides.between(offsets)
    return cycles, unsure


def _offsets(found: Sides) -> tuple[np.ndarray, np.ndarray]:
    """Return the cycles to add to each side, and labels of the groups of sides with clear winners.

    Each round joins every group to the neighbour with the clearest winner, and pools their votes.
    """
    sides, steps, votes, count = found.pairs, found.cycles, found.weights, found.labels.max() + 1
    offsets, group, sure = np.zeros(count), np.arange(count), np.arange(count)
    while (apart := group[sides[0]] != group[sides[1]]).any():
        sides, steps, votes = sides[:, apart], steps[apart], votes[apart]
        first, second = group[sides]
        rises = (steps + offsets[sides[1]] - offsets[sides[0]]) * np.sign(second - first)
        pairs = np.minimum(first, second) * count + np.maximum(first, second)
        pairs, row = np.unique(pairs, return_inverse=True)
        values, column = np.unique(np.r_[0, 1, rises], return_inverse=True)
        totals = np.zeros((pairs.size, values.size))
        np.add.at(totals, (row, column[2:]), votes)
        runner_up, best = np.sort(totals)[:, -2:].T
        leads = best - _CLEAR * runner_up - _FEW_EDGES
        taken: set[int] = set()
        for k in np.argsort(-leads)[: max(np.count_nonzero(leads > 0), 1)]:
            one, other = divmod(pairs[k], count)
            if not taken & {one, other}:
                taken |= {one, other}
                winner = (totals[k] + _DEFAULT_VOTES * (values == 0)).argmax()
                offsets[group == other] -= values[winner]
                uncut = values[winner] == 0 and (rises[row == k] == 0).mean() > _UNCUT
                if leads[k] > 0 or uncut:
                    ends = sure[sides[:, np.flatnonzero(row == k)[votes[row == k].argmax()]]]
                    sure[sure == ends[1]] = ends[0]
                group[group == other] = one
    return offsets, sure

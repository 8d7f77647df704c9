"""Step 4: label connected components in each tile, and merge them where the tiles agree."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from xunwrap.estimate.residues import edge_ends
from xunwrap.kernels.cells import CELL, cell_sums, local_ratio, to_pixels
from xunwrap.kernels.regions import label_regions
from xunwrap.kernels.windows import dilate

# No component spans a larger step, in radians. Lower unlabels the steep flanks of `subsidence`, and
# higher joins labels across the cuts of `rupture`.
_CUT = np.pi + 0.5
# A component needs so many pixels, or this share of the image. Fewer labels more specks of noise,
# and more drops small patches of land: see `points`.
_SMALLEST, _SMALLEST_SHARE = 64, 0.01
# Below this share of valid pixels, neighbours no longer join up
# (`test_sparse_pixels_share_one_label`). A higher share would join labels across a masked river.
_SPARSE = 0.7
# The pixels are scattered if under this share of them lie in a valid square of 3 x 3.
_MOSTLY_SOLID = 0.5
# Between solid pieces of land, a hole of 2 pixels is always crossed. One of up to 4 is crossed if
# no step around it exceeds so many radians. More hides wrong islets, and less splits the land.
_GENTLE = 0.8


def with_holes(
    trusted: np.ndarray, valid: np.ndarray, reached: np.ndarray, phase: np.ndarray
) -> np.ndarray:
    """Return the `trusted` pixels, plus the holes between them across which labels may join.

    Scattered valid pixels would otherwise be components of one pixel each. Between solid pieces of
    land, as from an islet to the shore, a hole must be narrow for the slope of the unwrapped
    `phase`. Only holes count that the solver has `reached`, that is, unwrapped through.
    """
    holes = reached & ~valid
    if not holes.any():
        return trusted
    counts = cell_sums(valid)
    sparse = local_ratio(counts, np.full_like(counts, CELL**2), 16) < _SPARSE
    sparse &= local_ratio(cell_sums(trusted), counts, 4) > 0.5
    if not (holes := holes & to_pixels(sparse, valid.shape)).any():
        return trusted
    solid = dilate(~dilate(~valid, 1), 1)
    scattered = to_pixels(local_ratio(cell_sums(solid), counts, 16) < _MOSTLY_SOLID, valid.shape)
    steep = np.zeros_like(valid)
    for axis, (start, _) in enumerate(edge_ends(steep)):
        both = np.logical_and(*edge_ends(reached)[axis])
        start |= both & (np.abs(np.diff(phase, axis=axis)) > _GENTLE)
    narrow, wider = (~dilate(~dilate(valid, radius), radius) for radius in (1, 2))
    return trusted | (holes & (scattered | narrow | (wider & ~dilate(steep, 1))))


class Border(NamedTuple):
    """The labels and the phase along one line of pixels that two tiles both hold."""

    labels: np.ndarray
    phase: np.ndarray


@dataclass(frozen=True)
class TileLabels:
    """One tile's labels. They are kept until all tiles are done, and so are run-length encoded."""

    shape: tuple[int, ...]
    run_labels: np.ndarray
    run_lengths: np.ndarray
    sizes: np.ndarray
    """The number of the tile's own valid pixels under each label."""
    holes: np.ndarray | None = None
    """Packed bits for the pixels without data, if the runs pass through any."""
    first: tuple[Border, ...] = ()
    """The tile's first row and first column."""
    beyond: tuple[Border, ...] = ()
    """The first row of the tile below, and the first column of that to the right."""

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Self:
        """Return the labels of a tile without data."""
        area = np.array([shape[0] * shape[1]])
        return cls(shape, np.zeros(1, np.int32), area, area.astype(float))

    @classmethod
    def of(cls, joined: np.ndarray, phase: np.ndarray, valid: np.ndarray) -> Self:
        """Label a tile. All but `valid` have one more row and column where the image has them."""
        labels, count = label_regions(joined, phase, _CUT)
        rows, columns = valid.shape
        flat = labels[:rows, :columns].ravel()
        ends = np.append(np.flatnonzero(flat[1:] != flat[:-1]), flat.size - 1)
        first, beyond = (
            tuple(
                Border(labels[line].copy(), phase[line].copy())
                for line in (np.s_[index, :columns], np.s_[:rows, index])
            )
            for index in (0, -1)
        )
        lengths, holes = np.diff(ends, prepend=-1).astype(np.int32), None
        sizes = np.bincount(flat[ends], lengths, count + 1).astype(float)
        if (joined[:rows, :columns] & ~valid).any():
            holes = np.packbits(~valid)
            sizes = np.bincount(flat * valid.ravel(), None, count + 1).astype(float)
        return cls(valid.shape, flat[ends], lengths, sizes, holes, first, beyond)

    def __sizeof__(self) -> int:
        """Return the bytes that dask counts against a worker's memory."""
        holes = 0 if self.holes is None else self.holes.size
        return 8 * self.run_labels.size + holes + 16 * sum(self.shape)


def merge_labels(tiles: list[list[TileLabels]]) -> dict[tuple[int, int], np.ndarray]:
    """Return, for each tile, the component of each of its labels. 1 is the image's largest."""
    by_place = {(i, j): tile for i, row in enumerate(tiles) for j, tile in enumerate(row)}
    sizes = [tile.sizes.copy() for tile in by_place.values()]
    area = sum(size.sum() for size in sizes)
    for size in sizes:
        size[0] = 0
    starts = np.cumsum([0, *map(len, sizes)])
    start = dict(zip(by_place, starts))
    links = [
        _agreeing(tile.beyond[axis], by_place[other].first[axis]) + [start[i, j], start[other]]  # noqa: RUF005
        for (i, j), tile in by_place.items()
        for axis, other in enumerate([(i + 1, j), (i, j + 1)])
        if tile.beyond and other in by_place and by_place[other].first
    ]
    group = _groups(np.concatenate(links), starts[-1]) if links else np.arange(starts[-1])
    totals = np.bincount(group, np.concatenate(sizes))
    rank = np.empty(totals.size, np.uint32)
    rank[np.argsort(-totals, kind="stable")] = np.arange(1, totals.size + 1)
    rank[totals < min(_SMALLEST, _SMALLEST_SHARE * area)] = 0
    return dict(zip(by_place, np.split(rank[group], starts[1:-1])))


def relabel(
    tile: TileLabels, components: dict[tuple[int, int], np.ndarray], place: tuple[int, int]
) -> np.ndarray:
    """Return the tile's part of `conncomp`."""
    labels = components[place][tile.run_labels].repeat(tile.run_lengths)
    if tile.holes is not None:
        labels *= 1 - np.unpackbits(tile.holes, count=labels.size)
    return labels.reshape(tile.shape)


def _agreeing(one: Border, other: Border) -> np.ndarray:
    """Return the pairs of labels that most of their shared pixels put on the same cycle."""
    shared = (one.labels > 0) & (other.labels > 0)
    keys, pair = np.unique(
        one.labels[shared].astype(np.int64) << 32 | other.labels[shared], return_inverse=True
    )
    votes = np.where(np.abs(one.phase - other.phase)[shared] < np.pi, 1, -1)
    keys = keys[np.bincount(pair, votes, keys.size) > 0]
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def _groups(links: np.ndarray, count: int) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]

"""Where the tiles, their overlaps and the coarse grid's nodes lie."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple, Self, TypeVar

from xunwrap.estimate.blend import REACH
from xunwrap.kernels.windows import Window

T = TypeVar("T")
TileSize = int | tuple[int, int] | None

SMALLEST_TILE, LARGEST_TILE = 16, 8192
# Pixels between nodes. Fewer would slow the coarse solve, and more would miss narrow rivers.
FINEST_STEP = 8
# The coarse solve is one task, so this bounds its time and memory (`benchmarks.scale`).
_MOST_NODES = 2**20
# Up to this many pixels, the tiles of step 1 stay in memory, about 0.4 GB, and are not spilled.
SMALL_IMAGE = 2**23


class Span(NamedTuple):
    """A tile along one axis: its core `start:stop` and its window `low:high`, in image pixels."""

    low: int
    start: int
    stop: int
    high: int


@dataclass(frozen=True)
class TileWindow:
    """One tile with its overlap. It starts on a node, and ends on one or on the image's border."""

    spans: tuple[Span, Span]
    step: int
    image_shape: tuple[int, int]

    @property
    def origin(self) -> tuple[int, int]:
        """The image's row and column of the window's first pixel."""
        return self.spans[0].low, self.spans[1].low

    @property
    def pixels(self) -> Window:
        """The window, within the image."""
        y, x = self.spans
        return slice(y.low, y.high), slice(x.low, x.high)

    @property
    def core_shape(self) -> tuple[int, ...]:
        """The size of the tile without its overlap."""
        return tuple(span.stop - span.start for span in self.spans)

    def core(self, beyond: int = 0) -> tuple[slice, ...]:
        """Return the tile's own pixels within the window, and so many more below and to
        the right.
        """
        return tuple(slice(s.start - s.low, s.stop - s.low + beyond) for s in self.spans)

    @property
    def nodes(self) -> tuple[slice, ...]:
        """The window's nodes, within the coarse grid."""
        return tuple(slice(s.low // self.step, -(-s.high // self.step)) for s in self.spans)

    def core_nodes(self, margin: int = 0) -> tuple[slice, ...]:
        """Return the tile's own nodes among the window's, and so many more all round."""
        return tuple(
            slice(max(-(-core.start // self.step) - margin, 0), -(-core.stop // self.step) + margin)
            for core in self.core()
        )


@dataclass(frozen=True)
class Tiling:
    """How images of one shape are cut up."""

    shape: tuple[int, int]
    tile: tuple[int, int]

    @classmethod
    def of(cls, shape: tuple[int, int], tile: TileSize) -> Self:
        """Check the user's tile size, or choose one."""
        if tile is None:
            # A small image needs enough tiles to keep the threads even. Tiles over 1024 outgrow the
            # caches and the allocator's heap, and more of them disagree and are solved again.
            tile = (512, 1024) if shape[0] * shape[1] <= SMALL_IMAGE else 1024
        sides = tuple(tile) if isinstance(tile, tuple | list) else (tile, tile)
        if len(sides) != 2 or not all(isinstance(side, Integral) for side in sides):
            raise TypeError(
                f"tile must be a whole number of pixels or a pair of them, not {tile!r}"
            )
        if min(sides) < SMALLEST_TILE:
            raise ValueError(f"tile must be at least {SMALLEST_TILE} pixels, not {tile!r}")
        rows, columns = (min(int(side), size) for side, size in zip(sides, shape))
        if rows * columns > LARGEST_TILE**2:
            raise ValueError(
                f"tile={tile!r} is over the limit of {LARGEST_TILE} x {LARGEST_TILE} pixels; "
                "leave it out, as smaller tiles give the same result"
            )
        return cls(shape, (rows, columns))

    @property
    def small(self) -> bool:
        """Whether a whole image's solved tiles, at 50 bytes a pixel, may wait in memory."""
        return self.shape[0] * self.shape[1] <= SMALL_IMAGE or self.tile == self.shape

    @property
    def step(self) -> int:
        """The number of pixels between coarse nodes.

        It grows with the image, to bound the coarse solve.
        """
        step = FINEST_STEP
        while -(-self.shape[0] // step) * -(-self.shape[1] // step) > _MOST_NODES:
            step *= 2
        return step

    def window(self, core: Window) -> TileWindow:
        """Return the tile `core` with its overlap."""
        overlap = max(REACH, step := self.step)
        rows, columns = (
            Span(
                low=max(span.start // overlap - 1, 0) * overlap,
                start=span.start,
                stop=span.stop,
                high=min((-(-span.stop // overlap) + 1) * overlap + 1, size),
            )
            for span, size in zip(core, self.shape)
        )
        return TileWindow((rows, columns), step, self.shape)

    def in_rows(self, tiles: list[T]) -> list[list[T]]:
        """Arrange one item for each tile as a list of rows."""
        count = -(-self.shape[1] // self.tile[1])
        return [tiles[start : start + count] for start in range(0, len(tiles), count)]

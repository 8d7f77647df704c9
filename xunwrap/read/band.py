"""`Band`: the description of one image in a file, in the same form for every format."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from xunwrap.data.grid import Grid
from xunwrap.kernels.windows import Window
from xunwrap.read.facts import Facts
from xunwrap.read.files import File
from xunwrap.read.names import Role

MAX_IMAGES = 100_000
"""In one file. Far above any real stack, so that a damaged header is refused at once."""

Read = Callable[[Window], np.ndarray]


class Pixels(Protocol):
    """Access to a band's stored values. Implementations must pickle, and have a unique repr."""

    def open(self) -> AbstractContextManager[Read]:
        """Open the file, and give a function that reads any window inside the image."""


@dataclass(frozen=True)
class Band:
    """An image, and how its stored values become radians, coherence, a mask or labels."""

    file: File
    format: str
    role: Role | None
    grid: Grid
    dtype: np.dtype
    pixels: Pixels
    label: str = ""
    """The band's name within its file. Empty if the file has no other."""
    facts: Facts = field(default_factory=Facts)
    nodata: tuple[float, ...] = ()
    zero_is_data: bool = False
    """Whether areas of 0 are never guessed to be fill, as the format marks no-data otherwise."""
    units: str = ""
    scale: float = 1.0
    """The decoded value is `stored * scale + offset`."""
    offset: float = 0.0
    inverted: bool = False
    """For a mask in which nonzero marks what to leave out."""
    is_for_all_pairs: bool = False
    """For a mask or a coherence that the processor writes once for the whole stack."""
    is_by_product: bool = False
    """For an intermediate product, which is used only if there is no other interferogram."""
    from_xunwrap: bool = False
    """Whether xunwrap wrote the file."""
    radar_axes: tuple[tuple[float, float], ...] = field(default=(), repr=False)
    """The start and step of the rows' time of day in seconds, and of the columns' range in metres.

    Only for a product in radar geometry that states them.
    """
    notes: tuple[str, ...] = ()
    """Shown by `xunwrap info`."""
    warnings: tuple[str, ...] = ()
    """Guesses made in reading the band. `open_stack` issues them as warnings."""

    def __str__(self) -> str:
        return f"{self.file} ({self.label})" if self.label else str(self.file)

    @property
    def name(self) -> str:
        return f"{self.file.name} {self.label}".strip()

    def with_note(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def with_warning(self, warning: str) -> Self:
        return replace(self, warnings=(*self.warnings, warning))

    def read(self, windows: Sequence[Window]) -> list[np.ndarray]:
        """Return the stored values in each window."""
        if isinstance(self.pixels, Unreadable):
            raise ValueError(self.pixels.cause)
        try:
            with self.pixels.open() as read:
                return [read(window) for window in windows]
        except (OSError, RuntimeError, ValueError) as error:
            raise OSError(f"cannot read {self}: {error.__cause__ or error}") from error


@dataclass(frozen=True)
class Unreadable:
    """The `Pixels` of a file that failed to open. The error is raised only if the file is used."""

    cause: str

    def open(self) -> AbstractContextManager[Read]:
        raise ValueError(self.cause)


class ComplexParts(NamedTuple):
    """The `Pixels` of a complex image that is stored as a real and an imaginary band."""

    real: Band
    imag: Band

    @contextmanager
    def open(self) -> Iterator[Read]:
        with self.real.pixels.open() as real, self.imag.pixels.open() as imag:
            yield lambda window: (real(window) + 1j * imag(window)).astype(np.complex64)


def check_count(images: int) -> int:
    if not 0 < images <= MAX_IMAGES:
        raise ValueError(
            f"the header gives {images} images, but a file must have 1 to {MAX_IMAGES:,}"
        )
    return images

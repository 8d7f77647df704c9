"""One image in a file, described without reading it. Every format is reduced to these."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from xunwrap.dates import Dates
from xunwrap.io.grid import Grid
from xunwrap.io.read.files import File
from xunwrap.io.read.names import Role
from xunwrap.kernels.windows import Window

MAX_IMAGES = 100_000
AWAY = "positive is motion away from the satellite, from reference_date to secondary_date"
SPEED_OF_LIGHT = 299_792_458.0

Read = Callable[[Window], np.ndarray]


class Pixels(Protocol):
    """Where the values are. Implementations pickle, and their repr identifies them."""

    def open(self) -> AbstractContextManager[Read]:
        """A function that reads windows, each of which lies inside the image."""


@dataclass(frozen=True)
class Facts:
    """What headers say about a pair."""

    dates: Dates | None = None
    bperp: float | None = None
    wavelength: float | None = None
    looks: tuple[int, int] | None = None
    """The pixels that were averaged, in azimuth and range."""
    nlooks: float | None = None
    """How many of them are independent."""
    away_is_positive: bool = False
    """Whether the phase is known to grow with range, from the reference to the secondary date."""
    metadata: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False)
    """The sensor, the orbit and the reference point, under MintPy's names."""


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
    """Tells apart the bands of one file."""
    facts: Facts = Facts()
    nodata: tuple[float, ...] = ()
    zero_is_data: bool = False
    """True where the format has another way to mark no-data, and its writers keep to it."""
    units: str = ""
    scale: float = 1.0
    offset: float = 0.0
    inverted: bool = False
    """For a mask in which nonzero marks what to leave out."""
    serves_all: bool = False
    """For a mask or a coherence that its producer keeps once for the whole stack."""
    is_by_product: bool = False
    """A step on the way to the interferograms, which is read only if there is nothing else."""
    is_own: bool = False
    """Written by xunwrap."""
    notes: tuple[str, ...] = ()
    """Shown by `xunwrap info`."""
    doubts: tuple[str, ...] = ()
    """Guesses that the user should know of, and gets as warnings."""

    def __str__(self) -> str:
        return f"{self.file} ({self.label})" if self.label else str(self.file)

    @property
    def name(self) -> str:
        return f"{self.file.name} {self.label}".strip()

    def noting(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def doubting(self, doubt: str) -> Self:
        return replace(self, doubts=(*self.doubts, doubt))

    def read(self, windows: Sequence[Window]) -> list[np.ndarray]:
        """The stored values in each window."""
        if isinstance(self.pixels, Unreadable):
            raise ValueError(self.pixels.cause)
        try:
            with self.pixels.open() as read:
                return [read(window) for window in windows]
        except (OSError, RuntimeError, ValueError) as error:
            raise OSError(f"cannot read {self}: {error.__cause__ or error}") from error


@dataclass(frozen=True)
class Unreadable:
    """Stands for a file that failed to open, which matters only if the stack needs it."""

    cause: str

    def open(self) -> AbstractContextManager[Read]:
        raise ValueError(self.cause)


class Parts(NamedTuple):
    """A complex image that is stored as two real ones."""

    real: Band
    imag: Band

    @contextmanager
    def open(self) -> Iterator[Read]:
        with self.real.pixels.open() as real, self.imag.pixels.open() as imag:
            yield lambda window: (real(window) + 1j * imag(window)).astype(np.complex64)


def check_count(images: int) -> int:
    if not 0 < images <= MAX_IMAGES:
        raise ValueError(f"{images} images in one file are not believable; at most {MAX_IMAGES:,}")
    return images


def states_away(sign_convention: object) -> bool:
    return str(sign_convention).startswith(AWAY.partition(",")[0])


def wavelength_of(hertz: float | None) -> float | None:
    return SPEED_OF_LIGHT / hertz if hertz and hertz > 0 else None

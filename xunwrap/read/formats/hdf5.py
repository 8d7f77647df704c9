"""Reading images in HDF5 files, for the ARIA, MintPy and NISAR readers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from xunwrap.read.band import Read
from xunwrap.read.files import File

SUFFIXES = (".h5", ".hdf5", ".he5")


@contextmanager
def open_hdf5(file: File) -> Iterator[Any]:
    import h5py

    with ExitStack() as stack:
        target = file.url if file.is_local else stack.enter_context(file.open())
        yield stack.enter_context(h5py.File(target, "r"))


def holds(file: File, *names: str) -> bool:
    """Tell whether `file` is HDF5 and has any of the datasets or groups `names`."""
    if file.suffix not in SUFFIXES:
        return False
    with open_hdf5(file) as root:
        return any(name in root for name in names)


def middle_value(dataset: Any) -> float | None:
    """Return the value at the centre of a dataset of any rank; None if it is absent or no-data."""
    if dataset is None:
        return None
    value = float(dataset[tuple(side // 2 for side in dataset.shape)])
    is_fill = value in np.ravel(dataset.attrs.get("_FillValue", ()))
    return value if np.isfinite(value) and not is_fill else None


@dataclass(frozen=True)
class Hdf5Pixels:
    file: File
    name: str
    index: tuple[int, ...] = ()

    @contextmanager
    def open(self) -> Iterator[Read]:
        with open_hdf5(self.file) as root:
            dataset = root[self.name]
            yield lambda window: np.asarray(dataset[(*self.index, *window)])

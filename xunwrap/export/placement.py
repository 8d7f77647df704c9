"""Choosing where each pair's files go: beside its input file, if that is in the output folder."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xunwrap.export.images import OutputImage, OutputImages, Template
from xunwrap.read.band import Band
from xunwrap.read.sources import reopened


@dataclass(frozen=True)
class SourceFile:
    """The file that an image was read from."""

    path: Path
    band: Band | None
    """The image in it, if the file can still be read."""
    folder: Path | None
    """Its folder, as a path below the output; `None` if it lies outside the output."""

    @property
    def format(self) -> str | None:
        return self.band.format if self.band else None


def source_paths(images: OutputImages) -> list[Path | None]:
    """Return each image's input file, from the coordinate `source_file`; `None` unless a
    local path.
    """
    layers = images.layers
    stack = {dim: layers.sizes[dim] for dim in images.main.dims[:-2]}
    if "source_file" not in layers.coords or not set(layers["source_file"].dims) <= set(stack):
        return [None] * len(images.each)
    names = np.asarray(layers["source_file"].variable.set_dims(stack))
    paths = (Path(str(names[image.index])) for image in images.each)
    return [path if path.is_absolute() else None for path in paths]


def sources_of(images: OutputImages, output: Path) -> list[SourceFile | None]:
    paths = source_paths(images)
    bands = reopened(filter(None, paths))
    found: list[SourceFile | None] = []
    for image, path in zip(images.each, paths):
        own = bands[path] if path else []
        if len(own) > 1:
            own = [band for band in own if band.facts.dates == image.facts.dates]
        band = own[0] if len(own) == 1 else None
        found.append(SourceFile(path, band, _inside(path.parent, output)) if path else None)
    return found


def _inside(folder: Path, output: Path) -> Path | None:
    """Return `folder` as a path below `output`, following links; `None` if it lies outside."""
    for above in (folder, *folder.parents):
        if above.resolve() == output:
            return output / folder.relative_to(above)
    return folder.resolve() if folder.resolve().is_relative_to(output) else None


def placed_files(
    images: OutputImages,
    sources: list[SourceFile | None],
    path: Path,
    suffixes: tuple[str, ...],
    template: Template,
    beside: Callable[[OutputImage, SourceFile, Path], Path | None],
) -> list[Path]:
    """Return the main file of each image.

    If its source is in the output, `beside(image, source, source's folder)` may name it. Otherwise
    `OutputImages.paths` does, from `suffixes` and `template`.
    """
    files = images.paths(path, suffixes, template)
    for number, (image, source) in enumerate(zip(images.each, sources)):
        if (
            source
            and source.band
            and source.folder
            and (file := beside(image, source, source.folder))
        ):
            files[number] = file
    if len(set(files)) < len(files):
        twice = next(file for file in files if files.count(file) > 1)
        raise ValueError(f"two images would both be written to {twice}; write them one by one")
    return files


def warn_if_resized(images: OutputImages, source: SourceFile | None) -> None:
    """Warn if a result written beside its input has another size, as the next step needs both."""
    if source and source.folder and source.band and source.band.grid.shape != images.grid.shape:
        rows, columns = source.band.grid.shape
        warnings.warn(
            f"the result ({images.grid}) is not of the size of the files beside it ({rows} x "
            f"{columns}), so the next step will not take it; mask it, and do not crop it",
            stacklevel=2,
        )

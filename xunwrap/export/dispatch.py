"""The table of formats that `export` writes, and a set of their files as an output."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from xunwrap.data.schema import LAYERS, SERIES, ground_dims, is_series, main_image, point_dim
from xunwrap.export import (
    cog,
    csv,
    dolphin,
    gmtsar,
    isce2,
    licsbas,
    mintpy,
    netcdf,
    roipac,
    series,
    snap,
    unw,
)
from xunwrap.export.images import OutputImages, as_pairs, without_masked
from xunwrap.export.placement import sources_of
from xunwrap.plan.lazy import from_source, source_of
from xunwrap.plan.parts import labels_of
from xunwrap.plan.planning import Interim, ToCome
from xunwrap.store.commit.file_set import Files, Product
from xunwrap.store.commit.folder import Folder
from xunwrap.store.commit.input_guard import InputWatch
from xunwrap.store.commit.work import UNWRAPPED_STORE, Work
from xunwrap.store.zarr import interim
from xunwrap.store.zarr import ledger as records
from xunwrap.store.zarr.compare import Mode
from xunwrap.store.zarr.layout import ZarrStage, stage_of
from xunwrap.store.zarr.ledger import Ledger
from xunwrap.store.zarr.summary import Summary, labelled_share, with_figures


class Format(NamedTuple):
    products: Callable[..., list[Product]]
    """Validates the data and names the files. Pixels are read only later, by `Product.write`."""
    images: Collection[str] | None = None
    """The image variables that the format writes, so that no others are computed. `None` is all."""


def _as_source(data: xr.Dataset, path: Path) -> list[Product]:
    return FORMATS[source_format(data, path)].products(data, path)


FORMATS = {
    "cog": Format(cog.products),
    "netcdf": Format(netcdf.products),
    "isce2": Format(isce2.products, unw.IMAGES),
    "roipac": Format(roipac.products, unw.IMAGES),
    "mintpy": Format(mintpy.products, mintpy.IMAGES),
    "snap": Format(snap.products, snap.IMAGES),
    "gmtsar": Format(gmtsar.products, gmtsar.IMAGES),
    "licsbas": Format(licsbas.products, licsbas.IMAGES),
    "dolphin": Format(dolphin.products, dolphin.IMAGES),
    "source": Format(_as_source),
}
CSV = "csv"
_SERIES_FORMATS = {
    "cog": Format(series.cog_products),
    "netcdf": FORMATS["netcdf"],
    "mintpy": Format(series.mintpy_products, series.MINTPY_IMAGES),
    CSV: Format(csv.products),
}
_WITHOUT_LABELS = ("licsbas", "snap")
_COMPUTED = "computed.zarr"
_SUFFIXES = {
    ".tif": "cog",
    ".tiff": "cog",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".h5": "mintpy",
    ".grd": "gmtsar",
    ".img": "snap",
    ".csv": CSV,
}
_EXPORT_FORMAT_OF_SOURCE = {"licsar": "licsbas", "hyp3": "cog", "geotiff": "cog"} | {
    name: name for name in ("isce2", "roipac", "snap", "gmtsar", "licsbas", "dolphin")
}
"""For each input format, the format that the next step of its processing chain reads."""


def format_of(path: str | os.PathLike[str]) -> str | None:
    """Return the format that the suffix of `path` stands for, if there is only one."""
    return _SUFFIXES.get(Path(path).suffix.lower())


def source_format(data: xr.Dataset, path: Path, *, inside: bool = False) -> str:
    """Return the export format that suits the input files.

    With `inside`, these must lie in `path`.
    """
    sources = sources_of(OutputImages.of(data), path)
    read = {source.format if source else None for source in sources}
    formats = {_EXPORT_FORMAT_OF_SOURCE.get(name or "") for name in read}
    if path.suffix.lower() == ".unw" and not path.is_dir():
        formats &= {"isce2", "roipac"}
    is_in_output = all(source and source.folder for source in sources)
    if len(formats) == 1 and (format := formats.pop()) and (is_in_output or not inside):
        return format
    names = " and ".join(sorted(filter(None, read)))
    cause = f"it cannot be inferred from input in {names}" if names else "no input format is known"
    raise ValueError(f"give format= for {path} as one of {list(FORMATS)[:-1]}, since {cause}")


def _format_for(data: xr.Dataset, format: str) -> Format:
    if point_dim(main_image(data)) is not None:
        if format not in ("netcdf", CSV):
            raise ValueError(f"a list of points is written as Zarr, NetCDF or CSV, not {format}")
        return _SERIES_FORMATS[format]
    formats = _SERIES_FORMATS if is_series(data) else FORMATS
    if format == CSV and format not in formats:
        raise ValueError("only a time series is written as CSV; make one with unwrap.timeseries()")
    if format not in formats:
        raise ValueError(
            f"a time series is written as Zarr or one of {list(formats)}, not {format}"
        )
    return formats[format]


@dataclass
class FileOutput:
    """The `Output` of `export`. What is lazy is computed into the work area, and then converted."""

    format: str
    points: Any = field(default=None, repr=False)
    """For CSV."""
    paths: list[Path] = field(default_factory=list, repr=False)
    """The files, once they are written."""

    def stage(self, data: xr.Dataset) -> ZarrStage | None:
        lazy = self._lazy(data)
        if not any(variable.ndim >= 2 for variable in lazy.values()):
            return None
        # Only the values are stored, so Zarr's limits on names and attributes do not apply.
        names = (name if name in (*LAYERS, *SERIES) else f"v{i}" for i, name in enumerate(lazy))
        bare = xr.Dataset({name: (v.dims, v.data) for name, v in zip(names, lazy.values())})
        return stage_of(bare.assign_attrs(options=data.attrs.get("options", "")))

    def is_occupied(self, work: Work, data: xr.Dataset, mode: Mode) -> bool:
        return any(self._files(work, data, mode).check().values())

    def check_early(self, work: Work, stage: ZarrStage, mode: Mode) -> None:
        pass

    def is_complete(self, work: Work, data: xr.Dataset) -> bool:
        return self._files(work, data, "new").are_unchanged()

    def mending(self, work: Work, stage: ZarrStage) -> None:
        pass

    def last_steps(self) -> list[str]:
        return [f"converting to {self.format}, in the calling process"]

    def may_rewrite(self, work: Work, kept: Ledger | None, is_own: bool, occupied: bool) -> bool:
        return is_own or not occupied

    def write(
        self,
        work: Work,
        data: xr.Dataset,
        stage: ZarrStage | None,
        mode: Mode,
        note: dict[str, Any] | None,
        progress: bool,
        observe: Callable[[xr.Dataset], None] | None = None,
    ) -> Summary:
        entries, main = {}, main_image(data)
        if stage:
            labels, awaited = labels_of(data, stage.split.stack), {n: ToCome() for n in stage.data}
            scratch = work.scratch(_COMPUTED)
            build = interim.store(work, Interim(stage, labels, awaited), scratch, mode, progress)
            entries, data = build.ledger.finished, data.copy()
            for (name, lazy), array in zip(self._lazy(data).items(), awaited.values()):
                values: Any = from_source(array.source(lazy), lazy.data.chunksize)
                data[name] = lazy.copy(data=values)
        summary = Summary(work.output.name, 0, 0, 0, labelled_share(entries), None, 0.0)
        summary = with_figures(summary, data, entries)
        if observe:
            observe(data)
        unused = [name for name, v in data.data_vars.items() if not self._is_used(data, name, v)]
        files, watch = self._files(work, data := data.drop_vars(unused), mode), InputWatch(data)
        files.write({"format": self.format, **(note or {})}, watch.check)
        self.paths = files.paths
        count = prod(main.sizes[dim] for dim in main.dims if dim not in ground_dims(main))
        unit = "date" if is_series(data) or "time" in main.dims else "pair"
        return replace(summary, pairs=count, written=count, unit=unit)

    def _is_used(self, data: xr.Dataset, name: Any, variable: Any) -> bool:
        images = _format_for(data, self.format).images
        is_kept = name in ("mask", "conncomp") or name in data.coords
        return not images or variable.ndim < 2 or name in images or is_kept

    def _lazy(self, data: xr.Dataset) -> dict[Any, xr.Variable]:
        """Return the numbers that the format needs, and that are neither in a file nor in
        memory.
        """
        return {
            name: variable
            for name, variable in data.variables.items()
            if variable.dtype.kind in "biufc"
            and not source_of(variable)
            and self._is_used(data, name, variable)
        }

    def _files(self, work: Work, data: xr.Dataset, mode: Mode) -> Files:
        assert isinstance(work.output, Folder)
        if self.points is not None and self.format != CSV:
            raise ValueError("points= is for a table; end the name in .csv")
        chosen = {} if self.points is None else {"points": self.points}
        if self.format not in ("cog", "netcdf", CSV):
            data = as_pairs(data)
        if self.format not in ("netcdf", CSV):
            data = without_masked(data, keeps_unlabelled=self.format not in _WITHOUT_LABELS)
        products = _format_for(data, self.format).products(data, work.output.path, **chosen)
        files, kept = (
            Files(work, products, replace_own=mode == "append"),
            work.area / UNWRAPPED_STORE,
        )
        if mode == "append" and records.format_of(kept) == 1 and (ledger := Ledger.read(kept)):
            # That release kept no record of its files.
            files.adopt(n for n, entry in ledger.finished.items() if entry["version"] == "0.1.0")
        return files

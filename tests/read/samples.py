"""A small test scene, and helpers that write it without xunwrap's own writers."""

import warnings
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.errors import NotGeoreferencedWarning

ROWS, COLUMNS = SHAPE = (40, 56)
PAIRS = ("20200101_20200113", "20200113_20200125")
UTM = {"crs": "EPSG:32611", "transform": Affine(80, 0, 400_000, 0, -80, 3_800_000)}
LONLAT = {"crs": "EPSG:4326", "transform": Affine(0.001, 0, -99.25, 0, -0.001, 19.5)}

_random = np.random.default_rng(0)
_y, _x = np.indices(SHAPE)
UNWRAPPED = (0.45 * _x - 0.3 * _y + _random.normal(0, 0.2, SHAPE)).astype("f4")
AMPLITUDE = _random.rayleigh(40, SHAPE).astype("f4")
COHERENCE = _random.uniform(0.2, 0.95, SHAPE).astype("f4")
INTERFEROGRAM = (AMPLITUDE * np.exp(1j * UNWRAPPED)).astype("c8")
PHASE = np.angle(INTERFEROGRAM)
HOLE = (_y < 12) & (_x < 15)


def holed(values, fill=np.nan):
    """A copy of `values` with `fill` in the corner `HOLE`."""
    return np.where(HOLE, fill, values).astype(values.dtype)


def gdal(path, *bands, driver="GTiff", names=(), tags=None, **profile):
    """Write `bands` as one raster through rasterio, and return its path."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    rows, columns = bands[0].shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        size = {"height": rows, "width": columns, "count": len(bands), "dtype": bands[0].dtype}
        with rasterio.open(path, "w", driver=driver, **size, **profile) as raster:
            raster.write(np.stack(bands))
            raster.update_tags(**tags or {})
            for number, name in enumerate(names, 1):
                raster.set_band_description(number, name)
    return path


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content.tobytes())
    return path


def edit(path, old, new):
    """Replace text in a file, which must contain it."""
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def truncate(path, keep=0.5):
    """Cut a file to the share `keep` of its length."""
    content = path.read_bytes()
    path.write_bytes(content[: int(len(content) * keep)])


def same(array, expected, atol=0.0):
    """Assert that `array`, without its axes of length 1, equals `expected`. NaN equals NaN."""
    np.testing.assert_allclose(np.squeeze(array), expected, rtol=0, atol=atol)


def pairs_of(stack):
    """The dates of each pair, as YYYYMMDD_YYYYMMDD."""
    days = (
        stack[name].dt.strftime("%Y%m%d").values for name in ("reference_date", "secondary_date")
    )
    return tuple(f"{first}_{second}" for first, second in zip(*days))

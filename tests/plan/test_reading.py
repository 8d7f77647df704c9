import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from dask.task_spec import Task
from hypothesis import given
from hypothesis import strategies as st
from zarr.storage import MemoryStore

from xunwrap.plan import reading
from xunwrap.plan.reading import Reader
from xunwrap.plan.sources import lazy_images

DIMS = ("pair", "y", "x")
CUBE = xr.Variable(DIMS, np.arange(3 * 11 * 13.0).reshape(3, 11, 13))


def stored(layer, **options):
    store = MemoryStore()
    xr.Dataset({"layer": layer}).chunk(3).to_zarr(store, consolidated=False)
    return xr.open_zarr(store, consolidated=False, **options).layer.variable


def by_image(layer):
    images = [image.__getitem__ for image in layer.values]
    return layer.copy(data=lazy_images(images, layer.shape, layer.dtype, (4, 5)))


HOMES = {
    "memory": lambda layer: layer,
    "chunks": lambda layer: layer.chunk(4),
    "computed": lambda layer: layer.chunk(2) - layer.chunk(5).mean() + layer.mean(),
    "file": lambda layer: stored(layer, chunks=None),
    "chunked file": lambda layer: stored(layer, chunks={}),
    "images": by_image,
}


def spans(size):
    ends = st.lists(st.integers(0, size), min_size=2, max_size=2, unique=True)
    return ends.map(lambda both: slice(*sorted(both)))


def read(reader, place):
    task = Task("window", np.array, reader.window(place))
    graph = {key: value for array in reader.needs for key, value in array.dask.items()}
    return dask.get({**graph, **reader.tasks, "window": task}, "window")


@pytest.mark.parametrize("home", HOMES)
@given(st.permutations(DIMS), st.integers(0, 2) | spans(3), spans(11), spans(13), st.booleans())
def test_a_window_holds_the_same_values_wherever_they_are(home, order, pair, y, x, reread):
    place = {"pair": pair, "y": y, "x": x}
    reader = Reader(HOMES[home](CUBE.transpose(*order)), DIMS, reread)
    np.testing.assert_allclose(read(reader, place), CUBE.isel(place), atol=1e-9)


def test_windows_are_still_right_if_dask_cannot_convert_its_tasks(monkeypatch):
    monkeypatch.setattr(reading, "as_tasks", lambda graph: None)
    place = {"pair": 1, "x": slice(3, 9)}
    reader = Reader(CUBE.chunk(4) * 2, DIMS, reread=True)
    np.testing.assert_array_equal(read(reader, place), 2 * CUBE.isel(place))


def test_query_planning_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setenv("DASK_ARRAY__QUERY_PLANNING", "True")
    code = "import xunwrap; xunwrap.unwrap([[0.0, 1.0], [1.0, 2.0]])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "set DASK_ARRAY__QUERY_PLANNING=False" in done.stderr.splitlines()[-1]

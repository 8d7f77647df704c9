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

from xunwrap.plan import source
from xunwrap.plan.lazy import graph_of, inputs_of, lazy_images
from xunwrap.plan.reading import Reader, foreign, reader
from xunwrap.plan.source import Source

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


@pytest.mark.parametrize("home", HOMES)
@given(
    st.permutations(DIMS),
    st.sampled_from([(), (0,), (2,)]),
    st.lists(st.tuples(spans(11), spans(13)), min_size=1, max_size=3),
)
def test_a_window_holds_the_same_values_wherever_they_are(home, order, image, windows):
    inputs = inputs_of({"cube": HOMES[home](CUBE.transpose(*order))}, {})
    read = reader(inputs, DIMS, image, windows)
    task = Task("windows", lambda own: list(Reader.read_each(own, windows)), read)
    graph = graph_of({"windows": task}, ["windows"], foreign(*inputs.values()), {}, 1)
    for window, layers in zip(windows, dask.get(graph, "windows"), strict=True):
        np.testing.assert_allclose(layers["cube"], CUBE.values[image][..., *window], atol=1e-9)


@pytest.mark.parametrize("cached", [0, 10**6])
def test_overlapping_windows_read_each_stored_chunk_once(monkeypatch, cached):
    monkeypatch.setattr(source, "BLOCK_SIZE", 8)
    monkeypatch.setattr(source, "_CACHED_VALUES", cached)
    image, reads = np.arange(30 * 30.0).reshape(30, 30), np.zeros((4, 4), int)

    class Counting:
        def __getitem__(self, region):
            reads[tuple(slice(s.start // 8, -(-s.stop // 8)) for s in region)] += 1
            return image[region]

    windows = [np.s_[y : y + 14, x : x + 14] for y in (0, 8, 16) for x in (0, 8, 16)]
    found = Source.of(Counting(), image.shape, image.dtype, (8, 8)).read_each(windows)
    for window, values in zip(windows, found, strict=True):
        np.testing.assert_array_equal(values, image[window])
    assert (reads == 1).all()


def test_query_planning_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setenv("DASK_ARRAY__QUERY_PLANNING", "True")
    code = "import xunwrap; xunwrap.unwrap([[0.0, 1.0], [1.0, 2.0]])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "set DASK_ARRAY__QUERY_PLANNING=False" in done.stderr.splitlines()[-1]

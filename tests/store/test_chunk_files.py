"""`ChunkFiles`, compared with Zarr's own reader and writer."""

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from xunwrap.store.commit.target import Target
from xunwrap.store.zarr.chunk_files import ChunkFiles

FORMS = st.sampled_from([(2, None), (3, None), (3, (1, 4, 5)), (3, (2, 8, 15))])
TYPES = st.sampled_from([("f4", np.nan), ("u4", 0), ("c8", 0), ("bool", False)])


def created(form, kind, shape):
    (version, shards), keys = form, {}
    codec = {"id": "blosc", "cname": "lz4"} if version == 2 else BloscCodec(cname="zstd")
    options = {"chunks": (1, 4, 5), "shards": shards, "compressors": codec, "fill_value": kind[1]}
    store = MemoryStore(keys)
    array = zarr.create_array(
        store, name="a", shape=shape, dtype=kind[0], zarr_format=version, **options
    )
    return array, ChunkFiles.of(Target(store, "store"), "a", array.metadata.zarr_format), keys


@settings(max_examples=30, deadline=None)
@given(FORMS, TYPES, st.integers(0, 10**6))
def test_each_reads_what_the_other_wrote(form, kind, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, [4, 20, 20]).tolist())
    array, ours, keys = created(form, kind, shape)
    whole = tuple(slice(0, size) for size in shape)
    array[:] = 1
    values = rng.integers(1, 9, shape).astype(kind[0])
    values[:, :8, :15] = kind[1]
    size = ours.write(whole, values)
    np.testing.assert_array_equal(array[:], values)
    written = {key: len(keys[key]) for key in keys if key.rpartition("/")[2][0].isdigit()}
    assert size == sum(written.values())

    array[:] = values
    assert written.keys() == {key for key in keys if key.rpartition("/")[2][0].isdigit()}
    picks = [slice(int(rng.integers(n)), None, int(rng.choice([1, 2, 3]))) for n in shape]
    for key in (whole, tuple(picks)):
        np.testing.assert_array_equal(ours[key], values[key])


def test_a_damaged_shard_is_named():
    array, ours, keys = created((3, (1, 4, 5)), ("f4", np.nan), (1, 4, 5))
    array[:] = 1
    keys["a/c/0/0/0"] = keys["a/c/0/0/0"][:-1]
    with pytest.raises(OSError, match="store/a is damaged"):
        ours[:, :, :]

"""Whatever xarray users do before, between and after our steps, the store equals `compute()`."""

import dask
import numpy as np
import pytest
import xarray as xr

import xunwrap
from xunwrap.plan import runner

pytestmark = pytest.mark.filterwarnings(
    "ignore::dask.array.PerformanceWarning", "ignore::UserWarning:xunwrap"
)


def main(data):
    return next(name for name in ("phase", "unwrapped_phase", "displacement") if name in data)


def lead(data):
    return "pair" if "pair" in data[main(data)].dims else "time"


def select(data, rng):
    dim = lead(data)
    return data.isel({dim: np.delete(np.arange(data.sizes[dim]), rng.integers(1, data.sizes[dim]))})


def crop(data, rng):
    return data.isel(y=slice(rng.integers(4), None), x=slice(None, -rng.integers(1, 4)))


def flip(data, rng):
    return data.isel({rng.choice(["y", "x"]): slice(None, None, -1)})


def where(data, rng):
    layer = data[main(data)]
    return data.assign({layer.name: layer.where(np.cos(layer + rng.random()) > -0.99)})


def arithmetic(data, rng):
    layer = data[main(data)]
    return data.assign(
        {layer.name: layer.copy(data=layer.data * np.float32(1 - rng.random() / 99))}
    )


def concat(data, rng):
    dim, cut = lead(data), rng.integers(1, 3)
    halves = [data.isel({dim: slice(cut)}), data.isel({dim: slice(cut, None)})]
    return xr.concat(halves, dim, data_vars="minimal", coords="minimal", compat="override")


def chunk(data, rng):
    sides = {"y": rng.choice([-1, 13, 32]), "x": rng.choice([-1, 20, 32])}
    return data.chunk({lead(data): rng.choice([-1, 1, 2]), **sides})


def persist(data, rng):
    return data.persist()


def map_blocks(data, rng):
    layer = data[main(data)].chunk()
    return data.assign({layer.name: layer.copy(data=layer.data.map_blocks(np.round, 3))})


def drop_a_variable(data, rng):
    others = [name for name in ("coherence", "reference_phase", "velocity") if name in data]
    return data.drop_vars(others[:1])


EDITS = [select, crop, flip, where, arithmetic, concat, chunk, persist, map_blocks, drop_a_variable]
STEPS = [
    lambda data: data.unwrap.coarse_fine(tile=32),
    lambda data: data.unwrap.close_loops(),
    lambda data: data.unwrap.timeseries(),
]


@pytest.fixture(scope="module")
def stored_input(tmp_path_factory):
    stack = xunwrap.simulate_stack((48, 72), dates=5)
    stack = stack[["coherence"]].assign(phase=xr.apply_ufunc(np.angle, stack.interferogram.load()))
    stack.to_zarr(path := tmp_path_factory.mktemp("chains") / "in.zarr", zarr_format=2)
    return path


def chain(path, seed):
    rng, told = np.random.default_rng(seed), []
    data = [xunwrap.open_stack, xr.open_zarr, xr.load_dataset][rng.integers(3)](path)
    for step in [*STEPS[: rng.integers(1, 4)], None]:
        for edit in rng.choice(EDITS, rng.integers(3), replace=False):
            data = edit(data, rng)
            told.append(edit.__name__)
        data = step(data) if step else data
        told.append("|")
    return data, " ".join(told)


def assert_stored(path, expected, told=""):
    stored = xr.open_zarr(path).load()
    assert set(stored.variables) == set(expected.variables), told
    for name, variable in expected.variables.items():
        assert stored.variables[name].equals(variable), f"{name} after {told}"


@pytest.mark.parametrize(
    ("scheduler", "seed"),
    [*(("threads", seed) for seed in range(24)), *(("cluster", seed) for seed in range(24, 32))],
    indirect=["scheduler"],
)
def test_what_is_stored_equals_what_is_computed(stored_input, tmp_path, scheduler, seed):
    data, told = chain(stored_input, seed)
    data.unwrap.to_zarr(tmp_path / "out.zarr", progress=False)
    assert_stored(tmp_path / "out.zarr", data.compute(), told)


@pytest.mark.parametrize("scheduler", ["cluster"], indirect=True)
@pytest.mark.parametrize("batch", [1, 4096])
def test_each_pair_keeps_its_own_phase_after_a_peer_to_peer_rechunk(
    stored_input, tmp_path, scheduler, monkeypatch, batch
):
    monkeypatch.setattr(runner, "_BATCH_TASKS", batch)
    monkeypatch.setattr(runner, "_BATCH_TASKS_PER_THREAD", 0)
    stack = xr.load_dataset(stored_input)
    expected = stack.unwrap.coarse_fine(tile=32).compute()
    with dask.config.set({"array.rechunk.method": "p2p"}):
        before = stack.chunk(pair=-1, y=8).chunk(pair=1, y=-1)
        out = before.unwrap.coarse_fine(tile=32).chunk(pair=1, y=7, x=-1)
    out.unwrap.to_zarr(tmp_path / "out.zarr", progress=False)
    assert_stored(tmp_path / "out.zarr", expected)

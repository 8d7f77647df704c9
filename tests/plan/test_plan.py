"""The stages and the grain of a plan, and what reaches the caller from its tasks."""

import logging
import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xunwrap
from xunwrap.cli import main
from xunwrap.plan.planning import Plan, cost_of
from xunwrap.plan.tasks import Grain
from xunwrap.store.zarr.layout import stage_of

SCHEDULERS = pytest.mark.parametrize(
    "scheduler", ["sync", "threads", "processes", "cluster"], indirect=True
)


@pytest.fixture(scope="module")
def stack():
    return xunwrap.simulate_stack((48, 64), dates=4)[["interferogram", "coherence"]].compute()


def titles(data):
    return [stage.title for stage in Plan.of(stage_of(data), stage_of).stages]


def blank(pairs, side):
    phase = np.broadcast_to(np.float32(0), (pairs, side, side))
    return xr.Dataset({"phase": (("pair", "y", "x"), phase)}).unwrap.coarse_fine(nlooks=4)


def test_a_store_goes_between_steps_that_are_cut_differently(stack):
    out = stack.unwrap.coarse_fine()
    closed = out.unwrap.close_loops()
    assert titles(out) == ["unwrapping"]
    assert titles(closed) == ["unwrapping", "closing loops"]
    assert titles(closed.drop_vars("reference_phase")) == ["unwrapping", "closing loops"]
    assert titles(closed.isel(x=slice(9))) == ["unwrapping", "closing loops", "storing"]
    assert titles(out.isel(x=slice(40)).unwrap.close_loops()) == ["storing", "closing loops"]


def test_many_pairs_take_a_task_each_and_a_huge_image_uses_every_thread():
    assert cost_of(stage_of(blank(400, 3072)), 100, True).tasks == 400
    assert cost_of(stage_of(blank(4000, 256)), 100, True).tasks == 400
    huge = stage_of(blank(1, 30_000))
    assert huge.grain(huge.parts, 100) == (0, 400)
    assert cost_of(huge, 100, True).memory == cost_of(stage_of(blank(1, 9000)), 1, True).memory


@given(st.integers(1, 3000), st.integers(1, 1000), st.booleans())
def test_no_thread_is_left_without_work_while_there_are_tiles(pairs, threads, is_foreign):
    step = stage_of(blank(1, 4096)).step
    whole, strips = Grain.of(step, pairs, threads, is_foreign)
    assert whole + (pairs - whole) * strips >= min(threads, pairs * len(step.cores()))


def warning_solver(phase, *_):
    warnings.warn("the solver has doubts", stacklevel=1)
    return np.angle(phase) if np.iscomplexobj(phase) else phase


@SCHEDULERS
@pytest.mark.parametrize("edit", [lambda out: out, lambda out: out + 0])
def test_a_warning_of_every_tile_reaches_the_caller_once(stack, tmp_path, scheduler, edit):
    out = edit(stack.isel(pair=[0, 1, 2]).unwrap.coarse_fine(tile=32, fine=warning_solver))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        out.unwrap.to_zarr(tmp_path / "out.zarr", progress=False)
    assert [str(warning.message) for warning in heard] == ["the solver has doubts"]


def unreadable_second(block, block_id):
    if block_id[0] == 1:
        raise EOFError("cut short")
    return block


@SCHEDULERS
def test_the_error_of_a_pair_reaches_the_caller_with_its_name(stack, tmp_path, scheduler):
    data = stack.isel(pair=[0, 1, 2]).chunk(pair=1)
    coherence = data.coherence.data
    data["coherence"].data = coherence.map_blocks(unreadable_second, meta=coherence)
    with pytest.raises(xunwrap.FailedPairsError) as caught:
        data.unwrap.coarse_fine().unwrap.to_zarr(tmp_path / "out.zarr", progress=False)
    ((name, error),) = caught.value.failures.items()
    assert name == "pair 20240106_20240223"
    assert isinstance(error, EOFError)
    assert caught.value.summary.written == 2


def test_each_choice_is_logged(stack, tmp_path, caplog):
    closed = stack.unwrap.coarse_fine().unwrap.close_loops()
    with caplog.at_level(logging.INFO, "xunwrap"), dask.config.set(num_workers=2):
        closed.unwrap.to_zarr(tmp_path / "out.zarr", progress=False)
    assert "storing the input of 'closing loops' first" in caplog.text
    assert "unwrapping: 6 pairs on 2 threads, each whole" in caplog.text


@pytest.mark.parametrize(("name", "stages"), [("out.zarr", 3), ("out.h5", 4)])
def test_a_dry_run_prints_the_plan_and_writes_nothing(stack, tmp_path, capsys, name, stages):
    stack.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    flags = ["--timeseries", "--dry-run", "--workers", "2"]
    assert main(["run", str(tmp_path / "in.zarr"), "-o", str(tmp_path / name), *flags]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[1] == "1. unwrapping: 6 pairs in 6 tasks (each whole)"
    assert sum(line[0].isdigit() for line in lines) == stages
    assert all(word in lines[-1] for word in ("tasks", "memory", "disk"))
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]

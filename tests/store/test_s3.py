"""Object storage, against a mock of S3 on the loopback interface."""

import json

import fsspec
import pytest
import xarray as xr

from tests.store.stand_in import assert_holds, failing, result
from xunwrap import open_stack, simulate_stack
from xunwrap.api.saving import to_zarr
from xunwrap.cli import main
from xunwrap.store.zarr.summary import FailedPairsError


def test_s3_writes_resumes_appends_and_overwrites(s3):
    url, out, options = "s3://bucket/stack.zarr", result(tile=64), {"storage_options": s3}
    to_zarr(out.isel(pair=0), f"{url}.other", **options)
    with pytest.raises(FailedPairsError):
        to_zarr(result(tile=64, hook=failing(1)).isel(pair=[0, 1]), url, **options)
    assert to_zarr(out.isel(pair=[0, 1]), url, **options).skipped == 1
    with pytest.raises(FileExistsError):
        to_zarr(out, url, **options)
    assert to_zarr(out, url, append=True, **options).written == 2
    assert_holds(url, out, consolidated=True, **options)
    with pytest.raises(ValueError, match="itself"):
        to_zarr(xr.open_zarr(url, **options), url, overwrite=True, **options)
    to_zarr(out[["conncomp"]], url, overwrite=True, **options)
    assert_holds(url, out[["conncomp"]], consolidated=False, **options)
    assert_holds(f"{url}.other", out.isel(pair=0), **options)
    with pytest.raises(OSError, match="s3://absent/stack"):
        to_zarr(out, "s3://absent/stack.zarr", **options)


def test_the_command_line_closes_loops_on_s3_and_clears_its_work(s3, tmp_path):
    simulate_stack(shape=(40, 50), dates=3).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    url, flags = "s3://bucket/closed.zarr", ["--close-loops", "--storage-options", json.dumps(s3)]
    assert main(["run", str(tmp_path / "in.zarr"), "-o", url, *flags]) == 0
    assert "closure_errors_after" in xr.open_zarr(url, storage_options=s3)
    bucket = fsspec.filesystem("s3", skip_instance_cache=True, **s3)
    assert not bucket.find(f"{url}.work")


def test_a_refused_deletion_fails_the_run_and_keeps_the_old_store(s3):
    url, options, admin = (
        "s3://locked/a.zarr",
        {"storage_options": s3},
        fsspec.filesystem("s3", **s3),
    )
    admin.mkdir("locked")
    to_zarr(out := result(tile=64), url, **options)
    deny = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject"}
    policy = {"Version": "2012-10-17", "Statement": [deny | {"Resource": "arn:aws:s3:::locked/*"}]}
    admin.call_s3("put_bucket_policy", Bucket="locked", Policy=json.dumps(policy))
    with pytest.raises(OSError, match="could not write"):
        to_zarr(out.where(out.x < 0), url, overwrite=True, **options)
    assert_holds(url, out, **options)


def test_a_name_with_brackets_is_no_pattern(s3):
    out, options = result(tile=64), {"storage_options": s3}
    to_zarr(out, "s3://bucket/t1/a.zarr", **options)
    for overwrite in (False, True):
        to_zarr(out.where(out.x < 0), "s3://bucket/t[1]/a.zarr", overwrite=overwrite, **options)
    assert_holds("s3://bucket/t1/a.zarr", out, **options)


def test_a_store_is_opened_as_it_is_now(s3):
    url, elsewhere = "s3://bucket/now.zarr", s3 | {"default_block_size": 2**23}  # another client
    to_zarr(result(tile=64)[["unwrapped_phase"]], url, storage_options=elsewhere)
    assert "conncomp" not in open_stack(url, storage_options=s3)
    to_zarr(result(tile=64), url, storage_options=elsewhere, overwrite=True)
    assert "conncomp" in open_stack(url, storage_options=s3)

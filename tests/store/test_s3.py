"""Object storage, against a mock of S3 on the loopback interface."""

import json

import fsspec
import pytest
import xarray as xr

from tests.store.stand_in import assert_holds, failing, result
from xunwrap import simulate_stack
from xunwrap.api.writing import to_zarr
from xunwrap.cli import main
from xunwrap.store.zarr.summary import FailedPairsError


@pytest.fixture
def s3(monkeypatch, tmp_path):
    s3fs = pytest.importorskip("s3fs")
    moto = pytest.importorskip("moto.server")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    server = moto.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    options = {"key": "dummy", "secret": "dummy", "endpoint_url": f"http://127.0.0.1:{port}"}
    s3fs.S3FileSystem(**options).makedirs("bucket", exist_ok=True)
    yield options
    server.stop()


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

import pytest
import rioxarray  # noqa: F401
import xarray as xr

import xunwrap
from xunwrap.cli import main


@pytest.fixture(scope="session")
def stack():
    return xunwrap.simulate_stack(shape=(64, 80), dates=4)


@pytest.fixture
def folder(stack, tmp_path, monkeypatch):
    """The stack as GeoTIFFs in the folder `in` of the working directory."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for i in range(stack.sizes["pair"]):
        pair = stack.isel(pair=i)
        dates = (
            pair[name].dt.strftime("%Y%m%d").item() for name in ("reference_date", "secondary_date")
        )
        name = "_".join(dates)
        phase = xr.ufuncs.angle(pair.interferogram)
        phase.rio.to_raster(f"in/{name}.geo.diff_pha.tif", compress="deflate")
        pair.coherence.rio.to_raster(f"in/{name}.geo.cc.tif")
    return tmp_path / "in"


@pytest.fixture
def xunwrap_says(capsys):
    """Runs a command, and gives its status, its output and its lines of errors."""

    def run(command):
        capsys.readouterr()
        status = main(command.split())
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        return status, out, [line for line in err.splitlines() if line.startswith("xunwrap:")]

    return run

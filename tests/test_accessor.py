import inspect
from collections import Counter
from pathlib import Path

import pytest
import xarray as xr

import xunwrap

METHODS = [name for name in vars(xunwrap.UnwrapAccessor) if not name.startswith("_")]


def test_the_public_names_are_these():
    """A name that is released stays, so adding one here is a promise."""
    assert set(METHODS) == {
        *("coarse_fine", "multigrid", "sweep", "close_loops", "residues", "coherence"),
        *("local_frequency", "goldstein_filter", "adaptive_filter", "form_interferogram"),
        *("remove_flat_earth", "to_displacement", "to_height"),
        *("to_zarr", "export", "plot", "plot_network"),
        *("timeseries", "report", "pair", "drop_pairs", "space_time"),
    }
    assert set(xunwrap.__all__) == {
        *("open_stack", "unwrap", "simulate_stack", "select_pairs", "height_of_ambiguity"),
        *("solvers", "FailedPairsError", "UnwrapAccessor", "__version__", "simulate_dates"),
    }


@pytest.mark.parametrize("name", METHODS)
def test_help_shows_the_real_signature_and_an_example(name):
    method = getattr(xr.Dataset().unwrap, name)
    parameters = inspect.signature(method).parameters
    assert not {"data", "args", "kwargs"} & set(parameters)
    assert ">>>" in method.__doc__
    named = [key for key, value in parameters.items() if value.kind != value.VAR_KEYWORD]
    assert [key for key in named if key not in method.__doc__] == []


def test_modules_share_a_name_only_to_read_and_write_one_format():
    package = Path(xunwrap.__file__).parent
    readers = set((package / "read/formats").glob("*.py"))
    names = Counter(path.name for path in set(package.rglob("*.py")) - readers)
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]

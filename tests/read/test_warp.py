import numpy as np
import pyproj
import pytest
from affine import Affine

from tests.read.samples import (
    HOLE,
    PHASE,
    UTM,
    gdal,
    same,
)
from xunwrap.api.opening import open_stack

COAST = -118.06


@pytest.fixture
def phase(tmp_path):
    return gdal(tmp_path / "stack" / "phase.tif", PHASE, **UTM)


def land_east_of_the_coast(path, west=-118.2, columns=3000):
    longitude = west + 1e-4 * (np.arange(columns) + 0.5)
    land = np.broadcast_to(longitude > COAST, (30, columns)).astype("u1")
    return gdal(
        path, land, crs="EPSG:4326", transform=Affine(1e-4, 0, west, 0, -0.01, 34.5), nodata=0
    )


@pytest.mark.parametrize("invert", [False, True])
def test_a_mask_in_another_crs(phase, tmp_path, invert):
    stack = open_stack(phase, mask=land_east_of_the_coast(tmp_path / "a.tif"), invert_mask=invert)
    to_degrees = pyproj.Transformer.from_crs(UTM["crs"], 4326, always_xy=True)
    longitude, _ = to_degrees.transform(*np.meshgrid(stack.x, stack.y))
    clear = abs(longitude - COAST) > 1e-4
    assert stack.mask.dims == ("y", "x")
    assert 0.2 < stack.mask.mean() < 0.8
    same(stack.mask.values[clear], (longitude > COAST)[clear] ^ invert)


def test_what_the_mask_does_not_cover_is_valid(phase, tmp_path):
    mask = open_stack(phase, mask=land_east_of_the_coast(tmp_path / "a.tif", columns=1200)).mask
    assert not mask[:, 0].any()
    assert mask[:, 15:].all()


def test_a_mask_of_another_place(phase, tmp_path):
    with pytest.raises(ValueError, match=r"a\.tif.*lies outside"):
        open_stack(phase, mask=land_east_of_the_coast(tmp_path / "a.tif", west=-110))


def test_a_water_mask_of_unknown_polarity_needs_invert_mask(phase):
    gdal(phase.with_name("water_mask.tif"), HOLE.astype("u1"), **UTM)
    with pytest.warns(UserWarning, match="water_mask.tif is not applied"):
        assert "mask" not in open_stack(phase)
    same(open_stack(phase, invert_mask=True).mask, ~HOLE)
    same(open_stack(phase, invert_mask=False).mask, HOLE)

"""Adding a processor's new pairs, whose headers and masks differ from those of the first."""

import numpy as np
import xarray as xr

from xunwrap.cli import main

PAIRS = ["200101-200113", "200113-200125"]


def write_pair(folder, number):
    (place := folder / PAIRS[number]).mkdir(parents=True)
    header = f"WIDTH 30\nFILE_LENGTH 20\nHEADING {-12 - number}\nWAVELENGTH 0.055\n"
    signal = np.exp(0.3j * np.indices((20, 30)).sum(axis=0)).astype("c8")
    mask = np.repeat(np.indices((20, 30))[0] > 3 * number, 2, axis=0).astype("f4")
    for name, image in ((f"{PAIRS[number]}.int", signal), (f"{PAIRS[number]}.msk", mask)):
        image.tofile(place / name)
        (place / f"{name}.rsc").write_text(header)
    return str(place)


def test_append_takes_single_pairs_and_then_the_moved_input_folder(tmp_path):
    flags = ["-o", str(tmp_path / "out.zarr"), "--append", "-q"]
    for number in range(2):
        assert main(["run", write_pair(tmp_path / "in", number), *flags]) == 0
    assert main(["run", str((tmp_path / "in").rename(tmp_path / "moved")), *flags]) == 0
    stored = xr.open_zarr(tmp_path / "out.zarr")
    assert stored.attrs["HEADING"] == "-12"
    assert stored.unwrapped_phase.count(["y", "x"]).values.tolist() == [570, 480]

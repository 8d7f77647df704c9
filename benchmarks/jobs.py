"""The whole job, from files on disk to stored results, beside the peers. Takes about 20 minutes.

python -m benchmarks.jobs
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import rasterio
import xarray as xr

import xunwrap
from benchmarks.compare import SEEDS, publish, table
from benchmarks.scale import watched
from xunwrap import simulate

FRAME = (4096, 6144)
ENDS, PEERS = ("reference", "secondary"), ("whirlwind", "snaphu")
# What a peer's user would write. SNAPHU gets tiles of 1024 on all cores; whirlwind has no tiles.
PEER = """
import os, sys, pathlib, rasterio
tool, source, target, looks = sys.argv[1:]
for path in sorted(pathlib.Path(source).glob("*.int.tif")):
    signal = rasterio.open(path).read(1)
    coherence = rasterio.open(str(path).replace(".int.", ".cor.")).read(1)
    tiles = tuple(max(side // 1024, 1) for side in signal.shape)
    tiled = dict(ntiles=tiles, tile_overlap=64, nproc=os.cpu_count(), single_tile_reoptimize=False)
    options = tiled if tool == "snaphu" and max(tiles) > 1 else {}
    results = __import__(tool).unwrap(signal, coherence, float(looks), **options)
    for suffix, image in zip(("unw", "conncomp"), results):
        image.tofile(f"{target}/{path.name}.{suffix}")
"""


def write_input(folder: Path, stack: xr.Dataset) -> None:
    """Plain GeoTIFFs, which every tool can read."""
    folder.mkdir()
    for pair in (stack.isel(pair=k) for k in range(stack.sizes["pair"])):
        name = "_".join(pair[f"{end}_date"].dt.strftime("%Y%m%d").item() for end in ENDS)
        for word, image in (("int", pair.interferogram.values), ("cor", pair.coherence.values)):
            grid = {"crs": "EPSG:32611", "transform": rasterio.Affine(40, 0, 5e5, 0, -40, 4e6)}
            form = "GTiff", *image.shape[::-1], 1
            path = folder / f"{name}.{word}.tif"
            with rasterio.open(path, "w", *form, dtype=image.dtype, **grid) as raster:
                raster.write(image, 1)


def jobs() -> Iterator[tuple[str, xr.Dataset, float, list[str]]]:
    """The name, the input, its looks, and xunwrap's flags."""
    scene, cube = simulate.scene("everyday", FRAME, SEEDS[0]), ("pair", "y", "x")
    layers = {name: (cube, getattr(scene, name)[None]) for name in ("interferogram", "coherence")}
    frame = xr.Dataset(layers, xunwrap.select_pairs(["2024-01-01", "2024-01-13"]).coords)
    yield "a frame of 25 megapixels", frame, scene.nlooks, []
    stack = xunwrap.simulate_stack((768, 768), dates=10)
    name = f"{stack.sizes['pair']} pairs of 768²"
    yield f"{name}; xunwrap also closes their loops", stack, stack.nlooks, ["--close-loops"]


def main() -> None:
    rows = []
    for name, stack, looks, flags in jobs():
        with tempfile.TemporaryDirectory() as folder:
            write_input(source := Path(folder, "in"), stack)
            ours = ["-m", "xunwrap", "run", "-q", source, "-o", f"{folder}/out.zarr", *flags]
            watched([sys.executable, *ours])
            commands = [[*ours, "--overwrite"]]
            commands += [["-c", PEER, tool, source, folder, str(looks)] for tool in PEERS]
            costs = [watched([sys.executable, *command]) for command in commands]
        rows.append([name, *("{:.1f} s, {:.2f} GB".format(*cost) for cost in costs)])
    publish("jobs", table(["job", "xunwrap", "whirlwind", "SNAPHU"], rows))


if __name__ == "__main__":
    main()

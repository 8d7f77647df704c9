"""What a tuned constant trades off: the figures that change when it is halved and doubled.

    python -m benchmarks.constants estimate.denoise._NOISE_SCORE pipeline.ruptures

A module stands for all its private constants. Each line gives the largest gains and losses over
the simulator's scenes, raw and through each chain, in percentage points of the pixels. A
jump of tens of points is one side of a river or fault changing its cycle, which may be chance.
"""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
from scipy import ndimage

SHAPE, TILE, SEEDS = (384, 384), 192, (20, 21)
# Each figure's name, and the least change in it that is worth a mention. Lower is better in all.
FIGURES = {
    "wrong": 0.03,
    "wrong yet labelled": 0.1,
    "land unlabelled": 0.5,
    "water labelled": 1.0,
}
LISTED = 3


def scenes() -> dict[str, list[Any]]:
    from xunwrap import simulate

    raw = {kind: [simulate.scene(kind, SHAPE, seed) for seed in SEEDS] for kind in simulate.KINDS}
    return raw | {
        f"{kind}/{chain}": [simulate.delivered(raw[kind][0], chain)]
        for kind in ("fields", "river", "rupture")
        for chain in simulate.CHAINS
        if chain != "white"
    }


def figures(scene: Any) -> list[float]:
    import xarray as xr

    layers = {name: getattr(scene, name) for name in ("interferogram", "coherence", "mask")}
    ds = xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()})
    out = ds.unwrap.coarse_fine(tile=TILE).compute(scheduler="sync")
    phase, labels = out.unwrapped_phase.values, out.conncomp.values
    silent = scene.scored & (labels > 0) & ~scene.on_component_cycle(phase, labels)
    silent &= ndimage.uniform_filter(2.0 * silent - scene.scored, 7) > 1e-6
    water = scene.mask & (scene.ground_coherence == 0)
    return [
        100 * scene.wrong(phase)[scene.scored].mean(),
        100 * silent[scene.scored].mean(),
        100 * (labels[scene.scored] == 0).mean(),
        100 * (labels[water] > 0).mean() if water.any() else 0,
    ]


def measure(cases: dict[str, list[Any]]) -> np.ndarray:
    """(scene, figure)."""
    return np.array([np.mean([figures(s) for s in seeds], axis=0) for seeds in cases.values()])


def constants(name: str) -> Iterator[tuple[ModuleType, str]]:
    path, _, last = f"xunwrap.{name}".rpartition(".")
    if last.isupper():
        yield import_module(path), last
        return
    module = import_module(f"{path}.{last}")
    for key, value in list(vars(module).items()):
        if re.fullmatch(r"_[A-Z_]+", key) and isinstance(value, Real):
            yield module, key


def assign(module: ModuleType, name: str, value: Any) -> None:
    """Kernels freeze the constants that they use, so those of the module are compiled again."""
    setattr(module, name, value)
    compiled = [f for f in vars(module).values() if hasattr(f, "recompile")]
    compiled = [f for f in compiled if f.__module__ == module.__name__]
    if any(name in f.py_func.__code__.co_names for f in compiled):
        for function in sorted(compiled, key=lambda f: bool(f.targetoptions.get("nogil"))):
            function.recompile()


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(scaled(part, factor) for part in value)
    return round(value * factor) if isinstance(value, int) else type(value)(value * factor)


def describe(change: np.ndarray, names: list[str]) -> str:
    size = (change / list(FIGURES.values())).ravel()
    parts = []
    for title, order in (("worse", np.argsort(-size)), ("better", np.argsort(size))):
        found = [k for k in order[:LISTED] if size[k] * (1 if title == "worse" else -1) >= 1]
        cells = (divmod(k, len(FIGURES)) for k in found)
        texts = [f"{names[i]} {list(FIGURES)[j]} {change[i, j]:+.2f}" for i, j in cells]
        parts += [f"{title}: {', '.join(texts)}"] * bool(texts)
    return "; ".join(parts) or "no change"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        # Kernels with changed constants must not get into the installed cache.
        os.environ["NUMBA_CACHE_DIR"] = folder
        cases = scenes()
        usual = measure(cases)
        for module, name in [found for arg in sys.argv[1:] for found in constants(arg)]:
            default = getattr(module, name)
            for value in (scaled(default, 0.5), scaled(default, 2)):
                assign(module, name, value)
                text = describe(measure(cases) - usual, list(cases))
                print(f"{module.__name__}.{name} {default!s} -> {value!s}: {text}", flush=True)
            assign(module, name, default)

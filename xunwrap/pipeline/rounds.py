"""The four steps of unwrapping, as the rounds of a `Step`."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from xunwrap.data.layers import Layers
from xunwrap.data.schema import VARIABLES
from xunwrap.estimate.noise import Noise, sample_windows
from xunwrap.kernels.windows import Window
from xunwrap.pipeline.coarse import solve_coarse
from xunwrap.pipeline.components import TileLabels, merge_labels, relabel
from xunwrap.pipeline.fine import finish_window
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.survey import SolvedTile, image_noise, own_nodes, solve_window
from xunwrap.pipeline.tiling import SMALL_IMAGE, TileWindow, Tiling
from xunwrap.plan import step as plan
from xunwrap.plan.spill import Spilled
from xunwrap.plan.step import Block, Mapped, Output, Round, Sample, Step, transposition

# Bytes a pixel: of the tile being solved, of a small image in memory, and of a large one on disk.
_SOLVING, _HELD, _SPILLED = 250, 50, 18


class _Surveyed(NamedTuple):
    """What a tile keeps from step 1 for step 3."""

    window: TileWindow
    tile: SolvedTile | Spilled | None
    flattening: Spilled | None
    solve_again: Callable[[], SolvedTile] | None


def unwrapping_step(settings: Settings, tiling: Tiling, layers: Layers, options: str) -> Step:
    """`options` describes `settings` and `tiling`. The outputs have the user's dimension order."""
    signal, inputs = layers.signal, layers.variables
    axes = transposition(signal.dims, layers.dims)
    outputs = {
        name: Output(VARIABLES[name][0], round=2 if name == "conncomp" else 1, axes=axes)
        for name in settings.variables
    }
    if (coherence := layers.coherence) is not None and coherence.ndim == signal.ndim:
        own = transposition(signal.dims, coherence.dims)
        outputs["coherence"] = Output(coherence.dtype, axes=own, copy_of="coherence")
    if layers.flattening is not None:
        inputs["flattening"] = layers.flattening
    pixels = prod(tiling.shape)
    return Step(
        "unwrapping",
        inputs,
        dict(signal.sizes),
        outputs,
        [
            Round("solve", partial(_survey, settings, tiling), partial(_coarse, settings, tiling)),
            Round("fine", partial(_fine, settings, tiling), partial(_components, tiling)),
            Round("label", _relabel),
        ],
        tiling.tile,
        partial(_halo, tiling),
        Sample(sample_windows(tiling.shape), _sampled, image_noise),
        options=options,
        memory=_SOLVING * prod(tiling.tile) + _HELD * min(pixels, SMALL_IMAGE),
        disk=0 if tiling.small else _SPILLED * pixels,
    )


def _halo(tiling: Tiling, core: Window) -> Window:
    return tiling.window(core).pixels


def _sampled(_: Window | None, layers: plan.Layers) -> plan.Layers:
    """Return the layers that the solver sees."""
    return {name: layer for name, layer in layers.items() if name != "flattening"}


def _survey(settings: Settings, tiling: Tiling, block: Block, noise: Noise | None) -> Mapped:
    """Unwrap one tile by itself (step 1). A large image's tiles then wait in temporary files."""
    window = tiling.window(block.core)
    solved = solve_window(settings, window, _sampled(None, block.layers), noise)
    kept = _Surveyed(window, solved, None, None)
    if solved and not tiling.small:
        again = partial(_solve_again, settings, window, block.keep(), noise)
        kept = kept._replace(tile=Spilled(solved.lean()), solve_again=again)
    if "flattening" in block.layers:
        core = np.ascontiguousarray(block.layers["flattening"][window.core()])
        kept = kept._replace(flattening=Spilled(core, needed=True))
    return Mapped({}, kept, own_nodes(window, solved))


def _solve_again(
    settings: Settings, window: TileWindow, read: Callable[[], plan.Layers], noise: Noise | None
) -> SolvedTile:
    if (solved := solve_window(settings, window, _sampled(None, read()), noise)) is None:
        raise OSError("the input changed while it was being read")
    return solved


def _coarse(settings: Settings, tiling: Tiling, nodes: list[np.ndarray]) -> np.ndarray:
    return solve_coarse(settings, tiling.step, tiling.in_rows(nodes))


def _fine(settings: Settings, tiling: Tiling, kept: _Surveyed, coarse: np.ndarray) -> Mapped:
    """Fit one tile to the coarse phase (step 3), and add back any phase that flattening removed."""
    window, tile, flattening, again = kept
    tile = tile.load() if isinstance(tile, Spilled) else tile
    if tile is None and again:
        tile, again = again(), None
    images: dict[str, Any] = finish_window(settings, window, tile, coarse, again)
    labels, removed = images.pop("conncomp"), flattening and flattening.load()
    for name in images:
        if removed is not None and name.endswith("_phase"):
            images[name] = images[name] + removed
    row, column = (span.start // side for span, side in zip(window.spans, tiling.tile))
    return Mapped(images, (labels, (row, column)), labels)


def _components(tiling: Tiling, labels: list[TileLabels]) -> dict[tuple[int, int], np.ndarray]:
    return merge_labels(tiling.in_rows(labels))


def _relabel(kept: tuple[TileLabels, tuple[int, int]], components: Any) -> Mapped:
    return Mapped({"conncomp": relabel(kept[0], components, kept[1])})

"""Draws the pictures of the README and of docs/how-it-works.md.

python -m benchmarks.figures
"""

from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import xunwrap
from xunwrap import simulate
from xunwrap.estimate.noise import Noise
from xunwrap.estimate.residues import wrap
from xunwrap.pipeline import coarse, fine, survey
from xunwrap.pipeline.settings import Settings
from xunwrap.pipeline.tiling import Tiling
from xunwrap.plan.source import regular_chunks, spans
from xunwrap.solvers.flow import Flow

FOLDER = Path(__file__).parent.parent / "docs" / "images"
TILE = 128


def save(figure: Figure, name: str) -> None:
    """With a palette, which makes noise a third of the size."""
    figure.savefig(FOLDER / name, dpi=85)
    Image.open(FOLDER / name).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        FOLDER / name, optimize=True
    )


def steps() -> Figure:
    """One scene after each step of the pipeline."""
    fault = simulate.scene("fault", (384, 384), 4)
    rng = np.random.default_rng(1)
    y, x = np.indices(fault.truth.shape)
    river = np.abs(x - 320 - 15 * np.sin(y / 40)) < 6
    lake = np.hypot(y - 310, x - 70) + 8 * simulate.fractal(rng, y.shape, 4, 100) < 50
    scene = simulate.observed(rng, fault.truth + 0.06 * x, fault.coherence * 0.8 * ~lake, 4, ~river)

    settings, tiling = Settings(Flow()), Tiling.of(y.shape, TILE)
    images = {name: np.full(y.shape, np.nan) for name in ("denoised", "weight", "tiles", "fine")}
    solved, reports = {}, []
    cores = product(*spans(regular_chunks(tiling.tile, tiling.shape)))
    for row in tiling.in_rows([tiling.window(core) for core in cores]):
        for window in row:
            given = {
                "signal": scene.interferogram,
                "coherence": scene.coherence,
                "mask": scene.mask,
            }
            layers = {name: image[window.pixels] for name, image in given.items()}
            solved[window] = survey.solve_window(settings, window, layers, Noise())
        reports.append([survey.own_nodes(window, solved[window]) for window in row])
    grid = coarse.solve_coarse(settings, tiling.step, reports)
    for window, one in solved.items():
        tile, core = one.tile, window.core()
        parts = (tile.denoised, tile.weight, one.solution.phase)
        for name, part in zip(images, parts):
            images[name][window.pixels][core] = np.where(tile.weight > 0, part, np.nan)[core]
        result = fine.finish_window(settings, window, one, grid)
        images["fine"][window.pixels][core] = result["unwrapped_phase"]

    panels = [
        (
            "input, with a lake and a masked river",
            np.where(river, np.nan, np.angle(scene.interferogram)),
            "twilight",
        ),
        ("denoised; gaps are white", wrap(images["denoised"]), "twilight"),
        ("the cost of a cut", images["weight"], "magma"),
        ("1. survey: each tile alone", images["tiles"], "viridis"),
        ("2. coarse solve: every 8th pixel", grid[coarse.ON_GRID], "viridis"),
        ("3. fine: tiles fitted to the coarse phase", images["fine"], "viridis"),
    ]
    figure = Figure((10.5, 7.4), layout="constrained")
    for axes, (title, image, colours) in zip(figure.subplots(2, 3).flat, panels):
        axes.imshow(image, cmap=colours, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    save(xunwrap.simulate_stack().unwrap.coarse_fine().isel(pair=2).unwrap.plot(), "result.png")
    save(steps(), "steps.png")

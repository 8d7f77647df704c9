"""xunwrap beside the peers on input as processors deliver it. Writes tables of docs/benchmarks.md.

python -m benchmarks.delivered
"""

from itertools import product

import numpy as np
from scipy import ndimage

import xunwrap
from benchmarks.compare import SEEDS, processes, publish, table
from xunwrap import simulate

KINDS = ("lakes", "river", "rupture")
TOOLS = ("xunwrap", "whirlwind", "SNAPHU")
FIGURES = ("% wrong yet labelled", "% of land labelled", "% of water labelled")


def results(scene: simulate.Scene) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each tool's phase and labels. SNAPHU has its cost for deformation, which allows steps."""
    import snaphu
    import whirlwind

    layers = scene.interferogram.astype(np.complex64), scene.coherence, float(scene.nlooks)
    return [
        xunwrap.unwrap(*layers, mask=scene.mask),
        whirlwind.unwrap(*layers, scene.mask),
        snaphu.unwrap(*layers, "defo", mask=scene.mask),
    ]


def figures(case: tuple[str, str, int]) -> list[tuple[float, ...]]:
    """The `FIGURES` of each tool. Errors count if they form patches, within each component."""
    chain, kind, seed = case
    scene = simulate.delivered(simulate.scene(kind, (384, 384), seed), chain, seed)
    water, rows = scene.mask & (scene.ground_coherence == 0), []
    for phase, labels in results(scene):
        wrong = scene.scored & (labels > 0) & ~scene.on_component_cycle(phase, labels)
        wrong &= ndimage.uniform_filter(2.0 * wrong - scene.scored, 7) > 1e-6
        wet = (labels[water] > 0).mean() if water.any() else np.nan
        rows.append((wrong[scene.scored].mean(), (labels[scene.scored] > 0).mean(), wet))
    return rows


if __name__ == "__main__":
    with processes(None) as pool:
        found = 100 * np.array(list(pool.map(figures, product(simulate.CHAINS, KINDS, SEEDS))))
    found = np.nanmean(found.reshape(len(simulate.CHAINS), -1, len(TOOLS), len(FIGURES)), axis=1)
    rows = [
        [
            chain,
            *(
                " / ".join(f"{x:.{digits}f}" for x in tools)
                for tools, digits in zip(row.T, (1, 0, 0))
            ),
        ]
        for chain, row in zip(simulate.CHAINS, found)
    ]
    publish("delivered", table(["chain", *FIGURES], rows))

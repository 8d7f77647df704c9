"""xunwrap beside whirlwind and SNAPHU. Writes tables of docs/benchmarks.md and README.md here.

    python -m benchmarks.compare [errors] [time] [stages] [threads] [hardware]

Needs the extra `bench`. With no names it renews every table, which takes about 15 minutes.
"""

import argparse
import cProfile
import multiprocessing
import os
import platform
import pstats
import re
import resource
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path

import dask
import numpy as np
import psutil
from scipy import ndimage

import xunwrap
from xunwrap import simulate
from xunwrap.kernels.smooth import gaussian
from xunwrap.simulate.scenes import Scene

PAGES = (
    Path(__file__).parent.parent / "docs" / "benchmarks.md",
    Path(__file__).with_name("README.md"),
)
SEEDS = (20, 21)
TIMED_KINDS = ("everyday", "fields", "mountains", "lakes")
STAGES = {
    "clean and denoise": ("clean_layers", "denoise"),
    "expected slope": ("expected_slope",),
    "flow": ("remove_residues", "integrate_jumps"),
    "coarse solve": ("solve_coarse",),
    "reliability and labels": ("assess", "bends", "label_regions", "merge_labels", "relabel"),
}


def ours(scene: Scene) -> np.ndarray:
    return xunwrap.unwrap(scene.interferogram, scene.coherence, scene.nlooks, mask=scene.mask)[0]


def whirlwind(scene: Scene, filtered: bool = False) -> np.ndarray:
    import whirlwind

    options = (
        {"goldstein_alpha": 0.7, "goldstein_psize": 32, "connect_gaps": True} if filtered else {}
    )
    layers = scene.interferogram, scene.coherence, float(scene.nlooks), scene.mask
    return whirlwind.unwrap(*layers, **options)[0]


def snaphu(scene: Scene, filtered: bool = False) -> np.ndarray:
    import snaphu
    import whirlwind

    signal = whirlwind.goldstein(scene.interferogram, 0.7, 32) if filtered else scene.interferogram
    phase = snaphu.unwrap(signal, scene.coherence, scene.nlooks, mask=scene.mask)[0]
    return phase + np.angle(scene.interferogram * np.exp(-1j * phase))


TOOLS: dict[str, Callable[[Scene], np.ndarray]] = {
    "xunwrap": ours,
    "whirlwind": whirlwind,
    "whirlwind, filtered": partial(whirlwind, filtered=True),
    "SNAPHU": snaphu,
    "SNAPHU, filtered": partial(snaphu, filtered=True),
}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---"] + ["--:"] * (len(header) - 1)
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, rule, *rows))


def mute() -> None:
    """SNAPHU's log would bury the tables."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def processes(count: int | None, **options: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), mute, **options)


def _errors(kind: str) -> np.ndarray:
    scenes = [simulate.scene(kind, (384, 384), seed) for seed in SEEDS]
    return np.mean([[scene.errors(tool(scene)) for tool in TOOLS.values()] for scene in scenes], 0)


def errors() -> str:
    """Percent wrong in patches, and wrong in all. The best of each row is bold."""
    with processes(None) as pool:
        found = np.array(list(pool.map(_errors, simulate.KINDS))).round(2)
    tables = []
    for title, figures in (("% in wrong patches", found[..., 1]), ("% wrong", found[..., 0])):
        rows = [
            [kind, *(f"**{x:.2f}**" if x == row.min() < row.max() else f"{x:.2f}" for x in row)]
            for kind, row in zip(simulate.KINDS, figures)
        ]
        tables.append(table([title, *TOOLS], rows))
    publish("all errors", tables[1])
    return tables[0]


def seconds(function: Callable[[Scene], object], scene: Scene, repeats: int) -> float:
    """The median of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(scene)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _cost(name: str, scene: Scene) -> tuple[float, float]:
    TOOLS[name](simulate.scene("lakes", (96, 96)))
    taken = seconds(TOOLS[name], scene, 5 if name == "xunwrap" else 1)
    # A child's peak starts at its parent's, so SNAPHU's process and this one are not added.
    own = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return taken, max(int(own[1]), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1e3


def timing() -> str:
    """Seconds and peak megabytes, each run in a fresh process."""
    rows = []
    with processes(1, max_tasks_per_child=1) as pool:
        for side, names in ((1024, list(TOOLS)), (2048, ["xunwrap", "whirlwind"])):
            for kind in TIMED_KINDS:
                scene = simulate.scene(kind, (side, side), SEEDS[0])
                costs = {name: pool.submit(_cost, name, scene).result() for name in names}
                cells = [
                    "{:.2f} s, {:.0f} MB".format(*costs[n]) if n in costs else "" for n in TOOLS
                ]
                rows.append([f"{kind}, {side}²", *cells])
    return table(["scene", *TOOLS], rows)


def stages() -> str:
    """Each stage's share of the time on one thread."""
    rows = []
    for kind in TIMED_KINDS:
        scene = simulate.scene(kind, (2048, 2048), SEEDS[0])
        with dask.config.set(scheduler="sync"):
            ours(scene)
            with cProfile.Profile() as profile:
                ours(scene)
        stats = pstats.Stats(profile).get_stats_profile()
        spent = {name: function.cumtime for name, function in stats.func_profiles.items()}
        shares = [
            sum(spent.get(name, 0) for name in names) / stats.total_tt for names in STAGES.values()
        ]
        rows.append([kind, *(f"{share:.0%}" for share in (*shares, 1 - sum(shares)))])
    return table(["scene", *STAGES, "the rest"], rows)


def threads() -> str:
    """One thread against two, on ordinary and on awkward images."""
    rng, shape = np.random.default_rng(0), (2048, 2048)
    truth = simulate.atmosphere(rng, shape, 0.2)
    patchy = ndimage.gaussian_filter(rng.random(shape), 20)
    scenes = {
        "clean": simulate.observed(rng, truth, 0.9, 12),
        **{kind: simulate.scene(kind, shape, SEEDS[0]) for kind in TIMED_KINDS},
        "pure noise": simulate.observed(rng, truth, 0.0, 4),
        "95% masked, in patches": simulate.observed(
            rng, truth, 0.7, 4, patchy > np.quantile(patchy, 0.95)
        ),
        "95% masked, at random": simulate.observed(rng, truth, 0.7, 4, rng.random(shape) > 0.95),
    }
    rows = []
    for name, scene in scenes.items():
        ours(scene)
        one, two = np.median([_on_one_and_two(ours, scene) for _ in range(7)], axis=0)
        ideal = np.divide(*np.median([_on_one_and_two(_control, scene) for _ in range(7)], axis=0))
        rows.append([name, f"{one:.2f} s", f"{one / two:.2f}", f"{ideal:.2f}"])
    return table(["2048²", "one thread", "gain from a second", "gain of the control"], rows)


def _on_one_and_two(function: Callable[[Scene], object], scene: Scene) -> list[float]:
    times = []
    for count in (1, 2):
        with dask.config.set(num_workers=count):
            times.append(seconds(function, scene, 1))
    return times


def _control(scene: Scene) -> None:
    """Equal tasks that share nothing, to show what the machine's second core gives."""
    dask.compute(*(dask.delayed(gaussian)(scene.coherence, 5.5) for _ in range(16)))


def hardware() -> str:
    """The machine and the releases."""
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    releases = ", ".join(
        f"{name} {version(name)}" for name in ("whirlwind-insar", "snaphu", "numba")
    )
    return (
        f"{processor[1] if processor else platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}; "
        f"Python {platform.python_version()}, {releases}."
    )


def publish(part: str, text: str) -> None:
    """Print a table, and put it between its two comments, on the page that has them."""
    print(text, end="\n\n", flush=True)
    start, end = f"<!-- {part} -->", f"<!-- end of {part} -->"
    (path,) = (path for path in PAGES if start in path.read_text(encoding="utf-8"))
    page = path.read_text(encoding="utf-8")
    page = f"{page.partition(start)[0]}{start}\n\n{text}\n\n{end}{page.partition(end)[2]}"
    path.write_text(page, encoding="utf-8")


PARTS = {
    "errors": errors,
    "time": timing,
    "stages": stages,
    "threads": threads,
    "hardware": hardware,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts or PARTS:
        publish(part, PARTS[part]())

"""Compiling the kernels on several cores, in the first run on a machine.

Numba compiles a kernel at its first call, one at a time. When the command meets its first kernel
that is not in the cache, it starts helper processes. These call the kernels of its later steps on
tiny images, the last step first, and the command then finds them in the cache. If a helper fails or
is too late, the command compiles them itself.
"""

import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import compress
from typing import Any

import numpy as np
from numba.core import event

_SHAPE = 24, 32
_SILENT: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)


def _coarse_solve() -> None:
    from xunwrap.pipeline.sides import find_sides
    from xunwrap.solvers.multigrid import integrate

    down, across = np.ones((63, 64)), np.ones((64, 63))
    integrate(down, across, down, across)
    cores, edges = np.zeros(_SHAPE, np.int32), np.ones((2, *_SHAPE))
    cores[:, :8], cores[:, -8:] = 1, 2
    find_sides(cores, edges > 0, edges, edges)


def _tile_solve() -> None:
    from xunwrap.pipeline.survey import SolvedTile, TileInput
    from xunwrap.solvers.flow import Flow
    from xunwrap.solvers.protocol import Solution, Tile

    phase = np.random.default_rng(0).uniform(-3, 3, _SHAPE).astype(np.float32)
    ones = np.ones_like(phase)
    tile = Tile(ones.astype(np.complex64), ones, 1, phase, ones, ones)
    SolvedTile.of(TileInput(phase, ones > 0, ones, None), tile, Solution(phase), 8)
    Flow().solve(tile)


def _closure() -> None:
    from xunwrap.stack.closure_phase import unclosed_loops
    from xunwrap.stack.cycle_fit import fit_cycles
    from xunwrap.stack.network import Network
    from xunwrap.stack.pixel_fit import adjacency_of

    network = Network(np.arange(3).astype("M8[D]"), np.array([0, 0, 1]), np.array([1, 2, 2]))
    ones = np.ones((3, *_SHAPE), np.float32)
    unclosed_loops(network, ones)
    fit_cycles(adjacency_of(network.first, network.second), ones[:, 0], ones[:, 0])


def _series() -> None:
    from xunwrap.api.samples import simulate_stack
    from xunwrap.api.timeseries import timeseries

    stack = simulate_stack(_SHAPE, dates=4).rename(true_phase="unwrapped_phase")
    stack = stack.assign(reference_phase=stack["bperp"] * 0, reference_y=stack["y"][1])
    timeseries(stack.assign(reference_x=stack["x"][1])).compute(scheduler="sync")


STEPS: dict[str, Callable[[], None]] = {
    "coarse": _coarse_solve,
    "tile": _tile_solve,
    "series": _series,
    "closure": _closure,
}


class _Helpers(event.Listener):
    def __init__(self, steps: Sequence[str]) -> None:
        self.steps, self.processes = list(steps), list[subprocess.Popen]()

    def on_start(self, event: event.Event) -> None:
        from dask.system import CPU_COUNT

        steps, self.steps = self.steps, []
        can_share = event.data["dispatcher"].stats.cache_path is not None
        count = min(CPU_COUNT - 1, len(steps)) * can_share
        for first in range(count):
            command = [sys.executable, "-P", "-m", __name__, *steps[first::count]]
            with suppress(OSError):
                self.processes.append(subprocess.Popen(command, **_SILENT))

    def on_end(self, event: event.Event) -> None:
        pass


def _steps_of(args: Namespace) -> list[str]:
    """Return the `STEPS` that a command will reach after its first kernel."""
    if args.command != "run" or args.space_time:
        return list(STEPS) * (args.command == "demo")
    unwraps = not args.only_close_loops
    needed = unwraps, unwraps, args.timeseries, args.close_loops or args.timeseries or not unwraps
    return list(compress(STEPS, needed))


@contextmanager
def with_helpers(args: Namespace) -> Iterator[None]:
    """If the command compiles a kernel within this block, have others compile its later steps."""
    helpers = _Helpers(_steps_of(args))
    try:
        with event.install_listener("numba:compile", helpers):
            yield
    finally:
        for process in helpers.processes:
            process.kill()
            process.wait()


if __name__ == "__main__":
    for step in sys.argv[1:]:
        STEPS[step]()

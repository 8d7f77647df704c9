"""Time the multigrid solver beside pyamg, set-up included, to the same error.

    python -m benchmarks.multigrid_solver [SIDE ...]

The gradient is that of a known surface, so the error is known. Assembling pyamg's matrix is not
timed, and it runs exactly the iterations that it needs. xunwrap uses its own stopping rule.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pyamg
from scipy import sparse

from xunwrap.estimate.residues import edge_ends
from xunwrap.simulate.scenes import fractal
from xunwrap.solvers.multigrid import integrate

ERROR = 0.01  # radians between the highest and the lowest error
MOST_ITERATIONS = 60
PEERS = {"Ruge-Stüben": pyamg.ruge_stuben_solver, "aggregation": pyamg.smoothed_aggregation_solver}


def weights(side: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    return {
        "even": np.ones((side, side)),
        "random, 0 to 1": rng.random((side, side)),
        "random, 1e-6 to 1": 10 ** rng.uniform(-6, 0, (side, side)),
        "islands in a sea of 1e-6": np.where(fractal(rng, (side, side), 4, 60) > 0.3, 1, 1e-6),
    }


def laplacian(wy: np.ndarray, wx: np.ndarray) -> sparse.csr_matrix:
    """The normal matrix, made nonsingular by anchoring the pixel of the highest weighted degree."""
    down, across = wy.ravel(), np.pad(wx, ((0, 0), (0, 1))).ravel()[:-1]
    links = sparse.diags([down, down, across, across], [wy.shape[1], -wy.shape[1], 1, -1])
    degree = np.asarray(links.sum(axis=1)).ravel()
    degree[degree.argmax()] += 1
    return (sparse.diags(degree) - links).tocsr()


def milliseconds(run: Callable[[], object]) -> str:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return f"{1000 * min(times):.0f}"


def time_peer(build: Callable, matrix: sparse.csr_matrix, truth: np.ndarray) -> str:
    right, errors = matrix @ truth, []

    def solve(iterations: int, **options: object) -> None:
        build(matrix).solve(right, tol=1e-30, maxiter=iterations, accel="cg", **options)

    def watch(guess: np.ndarray) -> None:
        errors.append(np.ptp(guess - truth))
        if errors[-1] < ERROR:
            raise StopIteration

    try:
        solve(MOST_ITERATIONS, callback=watch)
    except StopIteration:
        return milliseconds(partial(solve, len(errors)))
    return f"not in {MOST_ITERATIONS} iterations"


def main(sides: list[int]) -> None:
    print(
        "| grid | weights | ours, ms | its error | pyamg " + ", ms | pyamg ".join(PEERS) + ", ms |"
    )
    print("|---" * (4 + len(PEERS)) + "|")
    for side in sides:
        truth = 30 * fractal(np.random.default_rng(1), (side, side), 3.5, side)
        for name, weight in weights(side).items():
            wy, wx = (np.minimum(*ends) for ends in edge_ends(weight))
            ours = partial(integrate, np.diff(truth, axis=0), np.diff(truth, axis=1), wy, wx)
            error = np.ptp(ours() - truth)
            peers = [time_peer(build, laplacian(wy, wx), truth.ravel()) for build in PEERS.values()]
            cells = [f"{side}²", name, milliseconds(ours), f"{error:.4f}", *peers]
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main([int(side) for side in sys.argv[1:]] or [256, 512])

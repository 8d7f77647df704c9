import subprocess
import sys

SCRIPT = """
import gc, numba, numpy, xunwrap
from xunwrap import simulate
from xunwrap.cli import compiling, main

def compiled():
    kernels = [k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher]
    # The flow's search is compiled with the kernel that calls it, but loaded only when needed.
    kernels = [k for k in kernels if k.__name__ != "_dijkstra"]
    return {(k, types) for k in kernels if k.targetoptions.get("nogil") for types in k.signatures}

main(["demo"])
before = compiled()
for kind, chain in zip(simulate.KINDS, 2 * list(simulate.CHAINS)):
    scene = simulate.delivered(simulate.scene(kind, (150, 170)), chain)
    xunwrap.unwrap(scene.interferogram, scene.coherence, mask=scene.mask)
    xunwrap.unwrap(numpy.angle(scene.interferogram).astype(">f8").T)
assert xunwrap.pipeline.tiling.SMALL_IMAGE
xunwrap.pipeline.tiling.SMALL_IMAGE = 0  # so that the code for large images runs
xunwrap.simulate_stack((90, 70), seed=1).to_zarr("in.zarr")
assert main(["run", "in.zarr", "-o", "out.zarr", "--timeseries", "--tile", "32"]) == 0
for step in compiling.STEPS.values():  # A helper's other types would be of no use to the command.
    step()
assert before and compiled() == before, compiled() - before
"""


def test_after_the_demo_a_default_run_compiles_nothing(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr

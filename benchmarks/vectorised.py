"""Whether LLVM has vectorised the hot kernels: the widest float32 vector in each one's code.

python -m benchmarks.vectorised
"""

import os
import re
import sys
import tempfile

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        # Code that comes from the cache cannot be inspected.
        os.environ["NUMBA_CACHE_DIR"] = folder
        import xunwrap
        from xunwrap.simulate.scenes import scene

        xunwrap.unwrap(scene("lakes", (200, 200)).interferogram)
    print("| kernel | lanes |\n|---|--:|")
    for name, module in sorted(sys.modules.items()):
        for function in vars(module).values() if name.startswith("xunwrap.") else ():
            own = hasattr(function, "inspect_llvm") and function.__module__ == name
            if own and function.signatures and function.targetoptions.get("nogil"):
                code = function.inspect_llvm(function.signatures[0])
                lanes = max(map(int, re.findall(r"<(\d+) x float>", code)), default=1)
                print(f"| {name.removeprefix('xunwrap.')}.{function.__name__} | {lanes} |")

"""What the command needs while it still imports its libraries: a quiet Ctrl-C, and no collector."""

import gc
import os
import sys
from pathlib import Path
from typing import Any

_earlier_hook = sys.excepthook


def _report(kind: type[BaseException], *details: Any) -> None:
    if issubclass(kind, KeyboardInterrupt):
        print("xunwrap: interrupted", file=sys.stderr, flush=True)
        os._exit(130)
    _earlier_hook(kind, *details)


# A program that merely imports xunwrap keeps its own handling.
if "".join(sys.orig_argv[1:3]) == "-mxunwrap" or Path(sys.argv[0]).name == "xunwrap":
    sys.excepthook = _report
    gc.disable()  # until `cli.main`

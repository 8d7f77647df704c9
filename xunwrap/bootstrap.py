"""Set-up of the `xunwrap` command that must precede the slow imports.

Ctrl-C during the imports prints one line instead of a traceback, and the garbage collector is
off, since it would only slow them down.
"""

import gc
import os
import sys
from pathlib import Path
from typing import Any

_previous_hook = sys.excepthook


def _excepthook(kind: type[BaseException], *details: Any) -> None:
    if issubclass(kind, KeyboardInterrupt):
        print("xunwrap: interrupted", file=sys.stderr, flush=True)
        os._exit(130)
    _previous_hook(kind, *details)


# Only for the command: a program that imports xunwrap keeps its own hook and collector.
if "".join(sys.orig_argv[1:3]) == "-mxunwrap" or Path(sys.argv[0]).name == "xunwrap":
    sys.excepthook = _excepthook
    gc.disable()  # `cli.main` enables it again

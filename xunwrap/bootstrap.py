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


_SCRIPT = Path(getattr(sys.modules.get("__main__"), "__file__", None) or "").name
IS_COMMAND = "".join(sys.orig_argv[1:3]) == "-mxunwrap" or _SCRIPT == "xunwrap"
"""A program that imports xunwrap keeps its own hook and collector."""

if IS_COMMAND:
    sys.excepthook = _excepthook
    gc.disable()  # `cli.main` enables it again

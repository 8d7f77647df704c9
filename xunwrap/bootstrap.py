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
_MODULE = "".join([word for word in sys.orig_argv[1:] if word != "-P"][:2])
IS_COMMAND = _SCRIPT == "xunwrap" or _MODULE in ("-mxunwrap", "-mxunwrap.cli.compiling")
"""Whether this process is the command or its helper, and not a program that imports xunwrap."""

if IS_COMMAND:
    sys.excepthook = _excepthook
    # Dask runs the tasks in parallel, and idle threads of BLAS would spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # `cli.main` enables it again

"""The entry point: parsing the arguments, running a command, and its exit status."""

import argparse
import atexit
import gc
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from importlib import import_module
from typing import Any

from xunwrap.cli.allocator import keep_freed_memory
from xunwrap.cli.commands import parser_of_commands
from xunwrap.cli.console import UsageError, say

# These mean bad input or a lack of resources. Any other exception is a bug.
_EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. `argv` defaults to the process's arguments."""
    parser = parser_of_commands()
    flags = parser.get_default("flags")
    args = argparse.Namespace(debug=False, say=partial(say, flags))
    try:
        parser.parse_args(argv, args)
        execute = import_module(f"xunwrap.cli.{args.command}_command").execute
        with warnings.catch_warnings(), _tuned(args) if argv is None else _older_objects_frozen():
            once = cache(partial(args.say, "warning"))
            warnings.showwarning = lambda message, *_, **__: once(str(message))
            return int(execute(args))
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        args.say("interrupted", "finished pairs are kept; run the same command again to resume")
        return 130
    except Exception as error:
        if args.debug:
            traceback.print_exc()
        return _report_error(error, args)


def _tuned(args: argparse.Namespace) -> AbstractContextManager[None]:
    """Set up the garbage collector, the allocator and the compiler, in the command's own process.

    Freezing keeps the collector from scanning the imported modules, during the run and at exit,
    which takes half a second.
    """
    from xunwrap.cli.compiling import with_helpers

    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)
    keep_freed_memory()
    return with_helpers(args)


@contextmanager
def _older_objects_frozen() -> Iterator[None]:
    """Keep the garbage collector from scanning what a calling program already holds."""
    if is_own := not gc.get_freeze_count():
        gc.freeze()
    try:
        yield
    finally:
        if is_own:
            gc.unfreeze()


def _report_error(error: Exception, args: argparse.Namespace) -> int:
    if isinstance(error, UsageError):
        args.say("error", error)
        return 2
    from xunwrap.plan.runner import WriteError
    from xunwrap.store.zarr.summary import FailedPairsError

    statuses: dict[Any, int] = {WriteError: 4, FailedPairsError: 3, _EXPECTED: 1}
    status = next((code for kind, code in statuses.items() if isinstance(error, kind)), 70)
    if isinstance(error, FailedPairsError) and not error.summary.written + error.summary.skipped:
        status = 1
    if isinstance(error, MemoryError):
        args.say("error", "out of memory; choose a smaller --tile or fewer --threads")
    elif status == 70:
        args.say("error", f"{type(error).__name__}: {error} (--debug shows where)")
    else:
        args.say("error", error)
    return status

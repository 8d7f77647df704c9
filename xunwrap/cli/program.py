"""The entry point: parsing the arguments, running a command, and its exit status."""

import argparse
import atexit
import gc
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from xunwrap.cli import demo, export, info, plot, run, timeseries
from xunwrap.cli.advice import flags_of
from xunwrap.cli.allocator import keep_freed_memory
from xunwrap.cli.console import UsageError, say
from xunwrap.cli.values import Parser
from xunwrap.plan.runner import WriteError
from xunwrap.store.zarr.summary import FailedPairsError
from xunwrap.version import __version__

_EXIT_STATUS = """exit status:
    0  done
    1  the input, an option's value or the output was refused
    2  the arguments are wrong; see --help
    3  some pairs failed or have changed; all the others are stored
    4  a write failed; finished pairs are kept
   70  a bug in xunwrap; --debug shows where
  130  interrupted; run the same command again to resume
"""
_COMMANDS = (run, info, export, timeseries, plot, demo)
# These mean bad input or a lack of resources. Any other exception is a bug.
_EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError)
_STATUS: dict[Any, int] = {UsageError: 2, WriteError: 4, FailedPairsError: 3, _EXPECTED: 1}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. `argv` defaults to the process's arguments."""
    if argv is None:
        # The process is the command's own. Freezing keeps the garbage collector from scanning the
        # imported modules, during the run and at exit, which takes half a second.
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
        keep_freed_memory()
    parser = _parser()
    flags = parser.get_default("flags")
    args = argparse.Namespace(debug=False, say=partial(say, flags))
    try:
        parser.parse_args(argv, args)
        with warnings.catch_warnings(), _older_objects_frozen():
            once = cache(partial(args.say, "warning"))
            warnings.showwarning = lambda message, *_, **__: once(str(message))
            return int(args.command(args))
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        args.say("interrupted", "finished pairs are kept; run the same command again to resume")
        return 130
    except Exception as error:
        if args.debug:
            traceback.print_exc()
        return _report_error(error, args)


@contextmanager
def _older_objects_frozen() -> Iterator[None]:
    """Within a caller's process too, the garbage collector need not scan what was there before."""
    if is_own := not gc.get_freeze_count():
        gc.freeze()
    try:
        yield
    finally:
        if is_own:
            gc.unfreeze()


def _parser() -> argparse.ArgumentParser:
    raw = argparse.RawDescriptionHelpFormatter
    parser = Parser(
        prog="xunwrap",
        description="Unwrap InSAR interferograms, and turn a stack into a time series.",
        epilog=_EXIT_STATUS,
        formatter_class=raw,
    )
    parser.add_argument("--version", action="version", version=f"xunwrap {__version__}")
    commands = parser.add_subparsers(title="commands", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        about = module.__doc__ or ""
        command = commands.add_parser(
            name, help=about.partition("\n")[0], description=about, formatter_class=raw
        )
        command.set_defaults(command=module.execute)
        module.add_arguments(command)
        command.add_argument("--debug", action="store_true", help="show the traceback of an error")
    parser.set_defaults(flags=cache(partial(flags_of, *commands.choices.values())))
    return parser


def _report_error(error: Exception, args: argparse.Namespace) -> int:
    status = next((code for kind, code in _STATUS.items() if isinstance(error, kind)), 70)
    if isinstance(error, FailedPairsError) and not error.summary.written + error.summary.skipped:
        status = 1
    if isinstance(error, MemoryError):
        args.say("error", "out of memory; choose a smaller --tile or fewer --threads")
    elif status == 70:
        args.say("error", f"{type(error).__name__}: {error} (--debug shows where)")
    else:
        args.say("error", error)
    return status

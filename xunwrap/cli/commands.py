"""The commands and their arguments. Each function's docstring is the command's help.

A module such as `run_command` carries it out, and is imported only then, so that `--help` and a
mistake in the arguments are answered at once.
"""

import argparse
import inspect
from functools import cache, partial
from pathlib import Path

from xunwrap.cli import flags, input_flags, values
from xunwrap.cli.advice import flags_of
from xunwrap.cli.flags import FILTERS, METHODS, SOLVERS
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


def parser_of_commands() -> argparse.ArgumentParser:
    raw = argparse.RawDescriptionHelpFormatter
    parser = values.Parser(
        prog="xunwrap",
        description="Unwrap InSAR interferograms, and turn a stack into a time series.",
        epilog=_EXIT_STATUS,
        formatter_class=raw,
    )
    parser.add_argument("--version", action="version", version=f"xunwrap {__version__}")
    commands = parser.add_subparsers(title="commands", required=True)
    for add_arguments in (_run, _info, _export, _timeseries, _plot, _demo):
        name = add_arguments.__name__.removeprefix("_")
        about = inspect.getdoc(add_arguments) or ""
        command = commands.add_parser(
            name, help=about.partition("\n")[0], description=about, formatter_class=raw
        )
        command.set_defaults(command=name)
        add_arguments(command)
        command.add_argument("--debug", action="store_true", help="show the traceback of an error")
    parser.set_defaults(flags=cache(partial(flags_of, *commands.choices.values())))
    return parser


def _run(parser: argparse.ArgumentParser) -> None:
    """Unwrap the input, and write the result.

    To resume an interrupted run, give the same command again.

    examples:
      xunwrap run pair.geo.diff_pha.tif -o pair.zarr
      xunwrap run merged/interferograms -o stack.zarr --close-loops --workers 8
      xunwrap run merged/interferograms -o ifgramStack.h5
      xunwrap run merged/interferograms -o velocity.tif --timeseries
      xunwrap run linked_phase -o dates.zarr --space-time
    """
    parser.usage = "%(prog)s INPUT... -o OUTPUT [options]"
    flags.add_output(parser)
    text = "write nothing; print the plan: its stages, tasks, bytes, disk and memory"
    parser.add_argument("--dry-run", action="store_true", help=text)
    add = parser.add_argument_group("unwrapping").add_argument
    add("--nlooks", type=float, metavar="N", help="effective looks; default: from the input")
    add("--method", choices=METHODS, help="default: coarse_fine")
    text = "for linked phases or scatterers, one image for each date: unwrap all dates together"
    add("--space-time", action="store_true", help=text)
    text = "the solver for each tile: %(choices)s; flow is minimum-cost flow (MCF)"
    add("--fine", choices=SOLVERS, metavar="SOLVER", help=text)
    add("--filter", choices=FILTERS, help="filter the phase before the solver")
    add("--strength", type=float, metavar="S", help="of --filter, from 0 to 1")
    add(
        "--tile",
        type=values.tile,
        metavar="N",
        help="tile size in pixels, N or ROWS,COLUMNS; smaller tiles need less memory",
    )
    text = (
        "a model's unwrapped phase in radians, on the input's grid: one file, or one for each pair"
    )
    add("--prior", action="append", metavar="PATH", help=text)
    add = parser.add_argument_group("loop closure").add_argument
    text = "then correct unwrapping errors from the closure phase of triplets and longer loops"
    add("--close-loops", action="store_true", help=text)
    add(
        "--only-close-loops",
        action="store_true",
        help="the same, for input that is already unwrapped",
    )
    add(
        "--reference",
        type=values.place,
        metavar="PLACE",
        help=f"what does not move: {values.PLACE}",
    )
    flags.add_pairs(add, pick=False)
    add = parser.add_argument_group("time series").add_argument
    add(
        "--timeseries",
        action="store_true",
        help="close any loops, and write displacement and velocity",
    )
    flags.add_series(add)
    flags.add_cluster(parser)
    input_flags.add_arguments(parser)


def _info(parser: argparse.ArgumentParser) -> None:
    """Show how the input will be read, the quality of each unwrapped pair, or a store's damage."""
    text = (
        "for each pair of an unwrapped stack, give a verdict (good, doubtful or bad), the share of "
        "its pixels that are labelled (in a connected component), and its loop closure errors"
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--report", action="store_true", help=text)
    text = "read a whole Zarr store of xunwrap, and name what no longer matches its checksums"
    add("--verify", action="store_true", help=text)
    input_flags.add_arguments(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    """Write a stored result in another format. Nothing is unwrapped.

    examples:
      xunwrap export stack.zarr -o tifs --format cog
      xunwrap export stack.zarr -o ifgramStack.h5 --drop bad
      xunwrap export stack.zarr -o los.tif --pair 20190704_20190716 --displacement --reference 10,20
      xunwrap export series.zarr -o velocity.tif
      xunwrap export series.zarr -o wells.csv --point "lon=-99.1,lat=19.4,name=Well 7"
    """
    parser.usage = "%(prog)s STORE -o OUTPUT [options]"
    flags.add_output(parser)
    add = parser.add_argument_group("what to write").add_argument
    flags.add_pairs(add)
    add("--displacement", action="store_true", help="metres along the line of sight, not radians")
    text = f"where the displacement is 0: {values.PLACE}; default: as set by --close-loops"
    add("--reference", type=values.place, metavar="PLACE", help=text)
    add("--labelled", action="store_true", help="leave out the displacement of untrusted pixels")
    text = (
        f"for CSV: {values.POINT}, then perhaps ,name=TEXT; may be repeated; default: all trusted"
    )
    add("--point", type=values.point, action="append", help=text)
    add("--nlooks", type=values.positive, metavar="N", help="effective looks, which MintPy needs")
    flags.add_cluster(parser)
    input_flags.add_arguments(parser)


def _timeseries(parser: argparse.ArgumentParser) -> None:
    """Invert an unwrapped stack for displacements and velocity. Nothing is unwrapped.

    A time series is fitted anew.

    examples:
      xunwrap timeseries stack.zarr -o series.zarr
      xunwrap timeseries stack.zarr -o velocity.tif --reference lon=-99.1,lat=19.4 --drop bad
      xunwrap timeseries stack.zarr -o series.zarr --reference stable.geojson --ramp 1 --periods 1
      xunwrap timeseries ifgramStack.h5 -o timeseries.h5
    """
    parser.usage = "%(prog)s INPUT... -o OUTPUT [options]"
    flags.add_output(parser)
    add = parser.add_argument_group("time series").add_argument
    text = f"what does not move: {values.PLACE}; default: as for --close-loops"
    add("--reference", type=values.place, metavar="PLACE", help=text)
    flags.add_series(add)
    flags.add_pairs(add, pick=False)
    flags.add_cluster(parser)
    input_flags.add_arguments(parser)


def _plot(parser: argparse.ArgumentParser) -> None:
    """Draw an input, an unwrapped result or a time series. Nothing is unwrapped.

    examples:
      xunwrap plot stack.zarr -o stack.png
      xunwrap plot stack.zarr -o network.png --network
      xunwrap plot series.zarr -o velocity.png --point 120,340 --point y=19.4,x=-99.1
    """
    parser.usage = "%(prog)s INPUT... -o PICTURE [options]"
    add = parser.add_argument_group("drawing").add_argument
    add("-o", "--output", required=True, metavar="PICTURE", help="a .png, .jpg, .pdf or .svg file")
    add("--overwrite", action="store_true", help="replace a picture that exists")
    add("--network", action="store_true", help="draw the network of dates and pairs")
    text = "draw at most N pairs, spread over the stack; default: %(default)s"
    add("--max-pairs", type=values.count, default=6, metavar="N", help=text)
    flags.add_pairs(add)
    text = f"a pixel whose time series to draw: {values.POINT}; may be repeated"
    add("--point", type=values.point, action="append", help=text)
    text = "of the colours; write --limits=-50,50 if it starts with a minus"
    add("--limits", type=values.limits, metavar="LOW,HIGH", help=text)
    add("--plot-units", choices=("mm", "cm", "m"), help="of a time series; default: mm")
    text = "the direction, from the satellite, that a time series is to show as positive"
    add("--sign", choices=("away", "towards"), help=text)
    add("--title", metavar="TEXT")
    input_flags.add_arguments(parser)


def _demo(parser: argparse.ArgumentParser) -> None:
    """Simulate a stack, unwrap it, and draw the pairs and their velocity map."""
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("xunwrap-demo"),
        metavar="FOLDER",
        help="for the Zarr stores and pictures; replaces earlier ones (default: %(default)s)",
    )

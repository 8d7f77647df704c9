"""Write a stored result in another format. Nothing is unwrapped.

examples:
  xunwrap export stack.zarr -o tifs --format cog
  xunwrap export stack.zarr -o ifgramStack.h5 --drop bad
  xunwrap export stack.zarr -o quake.tif --pair 20190704_20190716 --displacement --reference 10,20
  xunwrap export series.zarr -o velocity.tif
  xunwrap export series.zarr -o wells.csv --point "lon=-99.1,lat=19.4,name=Well 7"
"""

import argparse

from xunwrap.api.conversions import to_displacement
from xunwrap.cli import cluster, output, reading, stored, values
from xunwrap.cli.console import UsageError
from xunwrap.export.dispatch import format_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s STORE -o OUTPUT [options]"
    output.add_arguments(parser)
    add = parser.add_argument_group("what to write").add_argument
    stored.add_pair_flags(add)
    add("--displacement", action="store_true", help="metres along the line of sight, not radians")
    text = f"where the displacement is 0: {values.PLACE}; default: as set by --close-loops"
    add("--reference", type=values.place, metavar="PLACE", help=text)
    add("--labelled", action="store_true", help="leave out the displacement of untrusted pixels")
    text = (
        f"for CSV: {values.POINT}, then perhaps ,name=TEXT; may be repeated; default: all trusted"
    )
    add("--point", type=values.point, action="append", help=text)
    add("--nlooks", type=values.positive, metavar="N", help="effective looks, which MintPy needs")
    cluster.add_arguments(parser)
    reading.add_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    if args.reference and not args.displacement:
        raise UsageError("--reference is the point where displacement is 0; add --displacement")
    if args.labelled and not args.displacement:
        raise UsageError("--labelled is for the displacement of pairs; add --displacement")
    if not (args.format or format_of(args.output) or args.output.rstrip("/").endswith(".zarr")):
        raise UsageError(f"cannot tell the format from the name {args.output}; add --format")
    output.resolve_target(args)
    with cluster.started(args):
        data = stored.open_input(args)
        if args.nlooks:
            data = data.assign_attrs(nlooks=args.nlooks)
        if args.displacement:
            reference = args.reference or "reference_phase" in data
            data = stored.require_unwrapped(data)
            metres = to_displacement(data, reference=reference, labelled=args.labelled)
            data = data[["conncomp"] * ("conncomp" in data)].assign(displacement=metres)
            data = data[sorted(data, key=lambda name: name != "displacement")]
        stored.write(data, args)
    return 0

"""Draw an input, an unwrapped result or a time series. Nothing is unwrapped.

examples:
  xunwrap plot stack.zarr -o stack.png
  xunwrap plot stack.zarr -o network.png --network
  xunwrap plot series.zarr -o velocity.png --point 120,340 --point y=19.4,x=-99.1
"""

import argparse
from functools import partial
from typing import Any

from xunwrap.api.network_plot import plot_network
from xunwrap.api.plot import plot
from xunwrap.cli import reading, stored, values
from xunwrap.cli.console import UsageError
from xunwrap.export.picture import save_picture


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... -o PICTURE [options]"
    add = parser.add_argument_group("drawing").add_argument
    add("-o", "--output", required=True, metavar="PICTURE", help="a .png, .jpg, .pdf or .svg file")
    add("--overwrite", action="store_true", help="replace a picture that exists")
    add("--network", action="store_true", help="draw the network of dates and pairs")
    text = "draw at most N pairs, spread over the stack; default: %(default)s"
    add("--max-pairs", type=values.count, default=6, metavar="N", help=text)
    stored.add_pair_flags(add)
    text = f"a pixel whose time series to draw: {values.POINT}; may be repeated"
    add("--point", type=values.point, action="append", help=text)
    text = "of the colours; write --limits=-50,50 if it starts with a minus"
    add("--limits", type=values.limits, metavar="LOW,HIGH", help=text)
    add("--plot-units", choices=("mm", "cm", "m"), help="of a time series; default: mm")
    text = "the direction, from the satellite, that a time series is to show as positive"
    add("--sign", choices=("away", "towards"), help=text)
    add("--title", metavar="TEXT")
    reading.add_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    for flag in ("point", "limits", "plot_units", "sign", "title") if args.network else ():
        if getattr(args, flag):
            raise UsageError(f"--{flag.replace('_', '-')} has no use with --network; leave one out")
    data = stored.open_input(args)
    style = {
        "limits": args.limits,
        "units": args.plot_units,
        "sign": args.sign,
        "title": args.title,
    }
    draw: Any = partial(plot, max_pairs=args.max_pairs, points=args.point, **style)
    if args.network:
        draw = plot_network
    save_picture(partial(draw, data), args.output, data, overwrite=args.overwrite)
    print(args.output)
    return 0

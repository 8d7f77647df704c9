"""`xunwrap plot`: a picture of an input or a result."""

import argparse
from functools import partial
from typing import Any

from xunwrap.api.network_plot import plot_network
from xunwrap.api.plot import plot
from xunwrap.cli import stored
from xunwrap.cli.console import UsageError
from xunwrap.export.picture import save_picture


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

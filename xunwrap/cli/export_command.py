"""`xunwrap export`: a stored result in another format."""

import argparse

from xunwrap.api.conversions import to_displacement
from xunwrap.cli import cluster, output, stored
from xunwrap.cli.console import UsageError
from xunwrap.export.dispatch import format_of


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

"""`xunwrap info`: how an input is read, a report on its pairs, or a check of a store."""

import argparse
import sys

from xunwrap.api.opening import open_stack
from xunwrap.api.report import report
from xunwrap.cli import input_flags, stored
from xunwrap.cli.advice import in_flags
from xunwrap.cli.console import printable
from xunwrap.read.describe import describe
from xunwrap.store.commit.locating import target_at
from xunwrap.store.zarr.damage import damage_of, mark
from xunwrap.store.zarr.ledger import Ledger, is_finished

_COLUMNS = ["verdict", "days", "labelled", "reliability", "coherence", "components", "loops"]
_COLUMNS += ["closure_errors", "agreement", "cut_length"]


def execute(args: argparse.Namespace) -> int:
    if args.verify:
        return max(_verify(name, args) for name in args.inputs)
    if not args.report:
        lines = describe(args.inputs, **input_flags.keywords(args)).splitlines()
        print("\n".join(in_flags(line, args.flags()) for line in lines))
        return 0
    table = report(stored.require_unwrapped(open_stack(args.inputs, **input_flags.keywords(args))))
    table = table.rename(index=printable).rename_axis(None)
    shown = table[_COLUMNS].dropna(axis=1, how="all")
    print(shown.to_string(na_rep="-", float_format="{:.3f}".format))
    for name, reason in table.loc[table["verdict"].isin(["bad", "doubtful"]), "reason"].items():
        print(f"{name}: {reason}")
    return 0


def _verify(name: str, args: argparse.Namespace) -> int:
    options = input_flags.keywords(args).get("storage_options") if "://" in name else None
    if (ledger := Ledger.read(store := target_at(name, options))) is None:
        raise ValueError(f"{name} is not a Zarr store as xunwrap wrote it, so it has no checksums")
    damage = damage_of(store, ledger, read_all=True, progress=sys.stderr.isatty())
    mark(store, ledger, damage)
    for part, fault in (damage.parts | dict.fromkeys(damage.small, "other values")).items():
        args.say("damaged", f"{part}: {fault}")
    if damage.parts or damage.small:
        args.say("error", f"{name} is damaged; to mend it, run the command that wrote it again")
        return 1
    if not ledger.checksums:
        args.say("warning", f"{name} is from before checksums, so only its sizes were checked")
    state = "finished" if is_finished(store) else "unfinished"
    print(f"{printable(name)}: {state}, and no damage found")
    return 0

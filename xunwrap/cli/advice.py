"""Rewriting the library's messages for the command line: `width=` becomes `--width`."""

import argparse
import re
from collections.abc import Collection
from functools import partial

# Regular expressions for Python calls, and their shell equivalents. They are applied in order.
_PHRASES = {
    r"\w+=True \((--[\w-]+)\)": r"\1",
    r"assign(?:_attrs)?\((\w+=\w+)\)": r"\1",
    r"assign_coords\(reference_date=.*\)\)": "--dates",
    r"unwrap\.(?:coarse_fine|multigrid)\(\)": "xunwrap run",
    r"space_time\(\)": "xunwrap run --space-time",
    r"unwrap\.close_loops\(\)": "xunwrap run --close-loops",
    r"unwrap\.timeseries\(\)": "xunwrap timeseries",
    r"unwrap\.report\(\)": "xunwrap info --report",
    r"unwrap\.to_zarr": "only Zarr output",
    r"drop_vars\('(coherence|mask)'\)": r"--\1 none",
    r"\b(coherence|mask)=False": r"--\1 none",
    r"\(row, column\)": "ROW,COLUMN",
    # Advice that no flag can follow is removed.
    r"(?:; |, or )[^;]*? with (?:isel|drop_vars|expand_dims)\b[^;]*": "",
    r", for example with rio\.\w+": "",
}
# Keywords whose flags have another name.
_RENAMED = {"points": "point", "storage_options": "input_storage"}
_VALUE = r"""\([^()]*\)|\[[^\[\]]*\]|'[^']*'|[\w.,+-]*\w"""
# `name=`, `name=value` or `name must be`, at the start of a word: within a path or a URL,
# `name=value` is the user's own text.
_KEYWORD = re.compile(
    rf"(?:^|(?<=[ (]))([a-z_]+)(?:=({_VALUE})?(?=$|[ ;)]|[,:.](?: |$))|(?= must (?:be|name) ))"
)


def flags_of(*parsers: argparse.ArgumentParser) -> frozenset[str]:
    """Return the long flags that the help of these commands lists."""
    return frozenset(re.findall(r"--[a-z-]+", " ".join(p.format_help() for p in parsers)))


def in_flags(message: str, flags: Collection[str]) -> str:
    """Replace Python calls in `message` by commands, and keywords by their flag in `flags`."""
    for python, shell in _PHRASES.items():
        message = re.sub(python, shell, message)
    return _KEYWORD.sub(partial(_as_flag, flags), message)


def _as_flag(flags: Collection[str], match: re.Match[str]) -> str:
    name, value = match.groups()
    flag = "--" + _RENAMED.get(name, name).replace("_", "-")
    if flag not in flags or (match.start() and "=" not in match[0]):
        return match[0]
    if value in (None, "True"):
        return flag
    if value[0] in "([":
        value = value[1:-1].replace(" ", "").rstrip(",")
    elif re.fullmatch(r"'[\w.+-]+'", value):
        value = value[1:-1]
    return f"{flag} {value}"

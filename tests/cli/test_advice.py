import ast
import re
from pathlib import Path

import pytest

import xunwrap
from xunwrap.cli.advice import in_flags
from xunwrap.cli.commands import parser_of_commands

FLAGS = parser_of_commands().get_default("flags")()


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("give width= and dtype=", "give --width and --dtype"),
        ("or pass overwrite=True (--overwrite)", "or pass --overwrite"),
        ("if it is water, give invert_mask=True", "if it is water, give --invert-mask"),
        ("or coherence=False to do without", "or --coherence none to do without"),
        ("select='band 1' or units='bytes', else", "--select 'band 1' or --units bytes, else"),
        ("reference=(9, 0) is outside", "--reference 9,0 is outside"),
        ("give reference=(row, column)", "give --reference ROW,COLUMN"),
        ("add assign_attrs(nlooks=LOOKS)", "add --nlooks LOOKS"),
        ("nlooks must be a number", "--nlooks must be a number"),
        ("too many; select one with isel(pair=0)", "too many"),
    ],
)
def test_advice_names_flags(python, shell):
    assert in_flags(python, FLAGS) == shell


@pytest.mark.parametrize(
    "text",
    ["no data/width=3/a.tif", "width=3/a.tif is cut", "at y=19.4, x=-99", "the mask must be"],
)
def test_paths_and_coordinates_are_not_rewritten(text):
    assert in_flags(text, FLAGS) == text


def messages(path):
    """The texts in what a module raises or warns of, with X for each value."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Call) and re.search(r"Error|warn", ast.unparse(node.func)):
            for text in node.args[:1]:
                parts = text.values if isinstance(text, ast.JoinedStr) else [text]
                yield "".join(str(p.value) if isinstance(p, ast.Constant) else "X" for p in parts)


def test_no_message_about_files_or_stacks_advises_python():
    root = Path(xunwrap.__file__).parent
    folders = "read", "export", "store", "plan", "stack", "pipeline"
    paths = [path for name in folders for path in (root / name).rglob("*.py")]
    shown = [in_flags(text, FLAGS) for path in paths for text in messages(path)]
    assert len(shown) > 100
    # `select_pairs`, which has `max_days` and `max_baseline`, is no command.
    python = re.compile(r"\b(?!max_)[a-z_]{2,}=|\w\(|\bunwrap\.\w")
    assert [text for text in shown if python.search(text)] == []

"""The samples in the README and the docs, and the notebooks, still run."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from xunwrap.cli.program import _parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SAMPLE = re.compile(r'^```python( title="sketch")?\n(.*?)^```', re.M | re.S)
COMMAND = re.compile(
    r"(?:^|`)xunwrap ((?:run|info|export|plot|timeseries) (?!INPUT|STORE|--)[^`#\n]+)", re.M
)


def pages_with(pattern):
    found = [page for page in PAGES if pattern.search(page.read_text("utf-8"))]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pages_with(SAMPLE)
def test_samples_run_from_top_to_bottom(page, tmp_path, monkeypatch):
    """A sketch needs a bucket or a cluster manager, so it is only compiled."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for sketch, source in SAMPLE.findall(page.read_text("utf-8")):
        code = compile(source, page.name, "exec")
        if not sketch:
            exec(code, names)


@pages_with(COMMAND)
def test_commands_are_understood(page):
    for command in COMMAND.findall(page.read_text("utf-8")):
        assert _parser().parse_args(shlex.split(command)).inputs


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_show_each_figure_once(path, tmp_path, monkeypatch):
    def pictures(notebook):
        outputs = (cell.get("outputs", []) for cell in notebook.cells)
        return [sum("image/png" in out.get("data", {}) for out in cell) for cell in outputs]

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored
    assert max(stored) == 1
    assert path.stat().st_size < 600_000

"""The samples in the README and the docs, and the notebooks, still run."""

import re
import shlex
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import xunwrap
from tests.read import chains
from xunwrap.cli import main
from xunwrap.cli.commands import parser_of_commands

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SAMPLE = re.compile(r'^```python( title="sketch")?\n(.*?)^```', re.M | re.S)
COMMAND = re.compile(
    r"(?:^|`)xunwrap ((?:run|info|export|plot|timeseries) (?!INPUT|STORE|--)[^`#\n]+)", re.M
)


def pages_with(pattern):
    found = [page for page in PAGES if pattern.search(page.read_text("utf-8"))]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


def section(page, heading):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def run_samples(text, name, names):
    """A sketch needs a bucket or a cluster manager, so it is only compiled."""
    for sketch, source in SAMPLE.findall(text):
        code = compile(source, name, "exec")
        if not sketch:
            exec(code, names)


@pages_with(SAMPLE)
def test_samples_run_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_samples(page.read_text("utf-8"), page.name, {})


def test_a_repair_by_hand_reaches_the_store_and_the_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"xunwrap": xunwrap, "ds": xunwrap.simulate_stack((128, 160), dates=3)}
    run_samples(section("guide.md", "Repair a region by hand"), "guide.md", names)

    before = xunwrap.open_stack("river.zarr").compute()
    far_bank, in_polygon, elsewhere = (60, 150), (30, 45), (45, 30)
    for output in ("repaired.zarr", "repaired"):
        after = xunwrap.open_stack(output).unwrapped_phase
        cycles = (after.values - before.unwrapped_phase.values) / (2 * np.pi)
        found = [cycles[0][pixel] for pixel in (far_bank, in_polygon, elsewhere)]
        np.testing.assert_allclose(found, [1, -2, 0], atol=1e-5)
        assert np.nanmax(abs(cycles[1:])) == 0
        assert (after.dtype, after.units) == (np.float32, "radian")
    again = names["again"].unwrapped_phase.values[0]
    assert np.isnan(again[in_polygon]) and np.isfinite(again[elsewhere])


@pytest.mark.parametrize(
    ("processor", "imitate", "folder"),
    [
        ("ISCE2", chains.tops_stack, "."),
        ("SNAP", chains.snaphu_export, "snaphu_export"),
        ("GMTSAR", chains.gmtsar, "."),
        ("LiCSAR and LiCSBAS", chains.licsar, "GEOC"),
        ("dolphin", chains.dolphin, "."),
    ],
)
@pytest.mark.filterwarnings("ignore:the default reference point", "ignore:the wavelength of")
def test_a_processors_three_commands_succeed(processor, imitate, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imitate(tmp_path / folder, chains.NETWORK[:3])
    commands = COMMAND.findall(section("processors.md", processor))
    assert [main(shlex.split(command)) for command in commands] == [0, 0, 0]


@pages_with(COMMAND)
def test_commands_are_understood(page):
    for command in COMMAND.findall(page.read_text("utf-8")):
        assert parser_of_commands().parse_args(shlex.split(command)).inputs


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


def cell(page, title, row, column="xunwrap"):
    """A cell of the table whose header has `title`, without bold type."""
    tables = re.findall(r"(?:^\|.*\n)+", (ROOT / page).read_text("utf-8"), re.M)
    (table,) = (table for table in tables if title in table.partition("\n")[0])
    header, *rows = ([c.strip(" *") for c in line.split("|")[1:]] for line in table.splitlines())
    return next(own for own in rows if own[: len(row)] == list(row))[header.index(column)]


@pytest.mark.parametrize("tool", ["xunwrap", "whirlwind", "SNAPHU"])
def test_the_readme_repeats_the_benchmarks_figures(tool):
    page, at = "docs/benchmarks.md", ["xunwrap", "whirlwind", "SNAPHU"].index(tool)

    def patches(scene):
        columns = [tool, f"{tool}, filtered"][: 1 + bool(at)]
        found = (cell(page, "| % in wrong patches | x", [scene], column) for column in columns)
        return min(found, key=float) + "%"

    def delivered(chain, column):
        return cell(page, "| chain |", [chain], column).split(" / ")[at] + "%"

    seconds = float(cell(page, "| job |", ["a frame of 25 megapixels"], tool).split()[0])
    expected = [
        *map(patches, ["subsidence", "mountains"]),
        *(cell(page, "a wrong region", [scene], tool) for scene in ("fault", "rupture")),
        cell(page, "hide an error", ["crossing"], tool),
        delivered("strong_filter", "% wrong yet labelled"),
        delivered("strong_filter", "% of land labelled"),
        delivered("strong_filter", "% of water labelled"),
        delivered("bilinear", "% wrong yet labelled"),
        f"{seconds:.{0 if at else 1}f} s",
    ]
    readme = section("../README.md", "How it compares")
    assert [line.split("|")[2 + at].strip() for line in readme.splitlines() if "| " in line][
        1:
    ] == expected
    assert (
        f"[{cell('docs/clusters.md', 'peak GB', ['1', '8,192 × 8,192', ''], 'peak GB')} GB]"
        in readme
    )

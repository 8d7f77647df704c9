import contextlib
import tracemalloc
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.read.samples import (
    COLUMNS,
    INTERFEROGRAM,
    LONLAT,
    ROWS,
    UTM,
    edit,
    gdal,
    same,
    save,
    truncate,
)
from xunwrap.api.opening import open_stack

PAR = f"title: x\nwidth: {COLUMNS}\nnlines: {ROWS}\ncorner_lat: 19.5 degrees\ncorner_lon: -99.2\n"


def roipac(folder):
    return gdal(folder / "a.int", INTERFEROGRAM, driver="ROI_PAC", **LONLAT), folder / "a.int.rsc"


def isce2(folder):
    return gdal(folder / "a.int", INTERFEROGRAM, driver="ISCE", **LONLAT), folder / "a.int.xml"


def envi(folder):
    return gdal(folder / "a.img", INTERFEROGRAM, driver="ENVI", **UTM), folder / "a.hdr"


def gamma(folder):
    par = save(folder / "dem.par", PAR + "post_lat: -1e-3\npost_lon: 1e-3\n")
    return save(folder / "a.diff", INTERFEROGRAM.astype(">c8")), par


FORMATS = [roipac, isce2, envi, gamma]
VARIANTS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: (text + "\n<!-- Querétaro -->").encode("latin-1"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "tabs": lambda text: (
        text.replace("  ", "\t").replace(": ", ":\t").replace(" = ", "\t=\t").encode()
    ),
    "semicolons": lambda text: (
        text.replace("</value>", ";</value>") if "<" in text else text.replace("\n", ";\n")
    ).encode(),
    "upper": lambda text: text.upper().encode(),
    "lower": lambda text: text.lower().encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("write", FORMATS)
def test_an_untidy_header_reads_like_a_clean_one(tmp_path, write, variant):
    file, header = write(tmp_path)
    clean = open_stack(file).compute()
    same(clean.interferogram, INTERFEROGRAM)
    header.write_bytes(VARIANTS[variant](header.read_text()))
    header.rename(header.with_name(header.name.upper()))
    stack = open_stack(file)
    assert stack.equals(clean)
    assert stack.rio.crs == clean.rio.crs


@pytest.mark.parametrize("keep", [0, 0.5, 0.999])
@pytest.mark.parametrize("write", FORMATS)
def test_a_truncated_raster(tmp_path, write, keep):
    file, _ = write(tmp_path)
    truncate(file, keep)
    with pytest.raises(ValueError, match=f"{file.name} has .* bytes.*truncated"):
        open_stack(file)


@contextlib.contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("size", ["900000", "99999999999", "1e400", "-56", "0", "5,6", "56.5", "x"])
@pytest.mark.parametrize("write", FORMATS)
def test_an_absurd_size(tmp_path, write, size):
    file, header = write(tmp_path)
    edit(header, str(COLUMNS), size)
    with little_memory(), pytest.raises(ValueError, match=r"a\.(int|img|diff|hdr)"):
        open_stack(file)


@pytest.mark.parametrize("name", ["a.int.xml", "b.vrt"])
def test_entity_expansion(tmp_path, name):
    file, _ = isce2(tmp_path)
    entities = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(10))
    bomb = save(tmp_path / name, f'<!DOCTYPE a [<!ENTITY e0 "ha">{entities}]><a>&e10;</a>')
    with little_memory(), pytest.raises(ValueError, match=f"{name} declares a DTD"):
        open_stack(bomb if name == "b.vrt" else file)


def test_an_enormous_header(tmp_path):
    file, header = roipac(tmp_path)
    with header.open("ab") as stream:
        stream.truncate(2**31)
    with little_memory(), pytest.raises(ValueError, match="too large for a header"):
        open_stack(file)


def test_a_decimal_comma_is_not_guessed(tmp_path):
    file, header = roipac(tmp_path)
    edit(header, "-99.25", "-99,25")
    with pytest.raises(ValueError, match=r"a\.int\.rsc gives X_FIRST as '-99,25'"):
        open_stack(file)


def test_an_unknown_crs(tmp_path):
    file, header = roipac(tmp_path)
    header.write_text(header.read_text() + "EPSG 40\n")
    with pytest.raises(ValueError, match=r"a\.int as roipac.*EPSG"):
        open_stack(file)


edits = st.tuples(
    st.floats(0, 1), st.integers(0, 8), st.text("0123456789-.e{}<>=:\n xé", max_size=6)
)


@pytest.mark.parametrize("write", FORMATS)
@settings(max_examples=40)
@given(st.lists(edits, min_size=1, max_size=3))
def test_a_damaged_header_gives_the_right_pixels_or_names_the_file(
    tmp_path_factory, write, changes
):
    file, header = write(tmp_path_factory.mktemp("fuzz"))
    text = header.read_text()
    for place, length, new in changes:
        start = int(place * len(text))
        text = text[:start] + new + text[start + length :]
    header.write_text(text, encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore"):
            stack = open_stack(file)
    except ValueError as error:
        assert str(file.parent) in str(error)
    else:
        same(stack.interferogram, INTERFEROGRAM)

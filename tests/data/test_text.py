import pytest

from xunwrap.data.text import read_text

TEXT = "title: Querétaro\nwidth: 47\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_encoding_and_line_ends_do_not_matter(tmp_path, encoding, newline):
    path = tmp_path / "año [1].par"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(path) == TEXT


def test_a_large_file_is_refused(tmp_path):
    (tmp_path / "big").write_text("x" * 11)
    with pytest.raises(ValueError, match="big is over 10 bytes"):
        read_text(tmp_path / "big", limit=10)


def test_binary_data_is_refused(tmp_path):
    (tmp_path / "raster").write_bytes(b"\0\0\x80\x3f" * 9)
    with pytest.raises(ValueError, match="raster holds binary data"):
        read_text(tmp_path / "raster")

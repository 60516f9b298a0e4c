import pytest

from jaxmc._errors import ModelError
from jaxmc._io.files.encoding import read_text

TEXT = "time;Größe €\n\n0,5;1\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *[(mark, name) for mark in ("", "\ufeff") for name in ("utf-8", "utf-16-le", "utf-16-be")],
        ("\ufeff", "utf-32-le"),
        ("", "cp1252"),
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, mark, encoding, newline):
    path = tmp_path / "table.csv"
    path.write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(path, limit=1000) == TEXT


@pytest.mark.parametrize("text", ["", "12345"])
def test_reads_from_nothing_up_to_the_limit(tmp_path, text):
    path = tmp_path / "table.csv"
    path.write_text(text)
    assert read_text(path, limit=5) == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"x" * 101, "too large: the limit is 100 bytes"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x00", "not text"),
        (b"\x00" * 20, "not text"),
        (TEXT.encode("utf-16")[:-1], "not text"),
        (b"\xef\xbb\xbfcaf\xe9", "not text"),
    ],
)
def test_refuses_what_is_not_a_small_text(tmp_path, data, message):
    path = tmp_path / "table.csv"
    path.write_bytes(data)
    with pytest.raises(ModelError, match=message):
        read_text(path, limit=100)


def test_refuses_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(ModelError, match=r"absent\.csv does not exist"):
        read_text(tmp_path / "absent.csv", limit=100)
    with pytest.raises(ModelError, match="is a folder"):
        read_text(tmp_path, limit=100)

import pytest

from dsde.errors import InputError
from dsde.text import read_text

TEXT = "name,x\nSüd 入口,1\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unicode_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "a").write_text(TEXT, encoding, newline=newline)
    assert read_text(tmp_path / "a") == TEXT


def test_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a").write_text("name\nSüd", "cp1252")
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        read_text(tmp_path / "a")
    assert read_text(tmp_path / "a", encoding="cp1252") == "name\nSüd"
    with pytest.raises(InputError, match="unknown encoding"):
        read_text(tmp_path / "a", encoding="klingon")


def test_what_is_not_a_small_text_file_is_refused(tmp_path):
    (tmp_path / "a").write_bytes(b"PK\x03\x04\0\0 and so on")
    for path, limit, cause in (("a", 99, "not a text"), ("a", 5, "limit"), ("b", 99, "no such file")):
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / path, max_bytes=limit)

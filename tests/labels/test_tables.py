import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.errors import InputError
from dsde.labels.tables import MAX_LABEL_BYTES, numbers, parse_table, read_table, whole_numbers


@pytest.mark.parametrize(
    "text",
    [
        "source,frame,x0\nä.mp4,1200,2.5\nb.mp4,7,10\n",
        "sep=;\r\nsource;frame;x0\r\nä.mp4;1.200;2,5\r\nb.mp4;7;10\r\n",
        "Labels, May\n\nFile Name\tFrame\tX0 (px)\nä.mp4\t1 200\t2,5\n\t\t\nb.mp4\t7.0\t1e1\nTotal\t1207\t\n",
        '"source", "frame", "x0",\n"ä.mp4", "1,200", " 2.5 ",\n"b.mp4", "７", "10",',
        "source,frame,x0\nä.mp4,1200,2.5\nsource,frame,x0\nb.mp4,7,10\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tables_read_the_same_however_they_were_saved(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    table = read_table(tmp_path / "t.csv")
    assert table.source.tolist() == ["ä.mp4", "b.mp4"]
    assert whole_numbers(table, "frame").tolist() == [1200, 7]
    assert numbers(table, "x0").tolist() == [2.5, 10]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frame,x0\n1,2\n\n2,n/a\n", "line 4: x0 'n/a' is not a number"),
        ("frame,x0\n1,inf\n", "line 2: x0 'inf' is not a number"),
        ("frame,x0\n1,\n", "line 2: x0 is empty"),
        ('frame,x0\n1,"1,234"\n', "line 2: x0 '1,234' may have a decimal mark or a thousands separator"),
        ("frame;x0\n1;1.234\n", "may have a decimal mark"),
        ("frame,x0\n1,2,5\n", "line 2 has 3 values under 2 column names"),
        ("frame,x0,X0\n1,2,3\n", "two columns are named 'x0'"),
        ("frame,y0\n1,2\n", "has no column 'x0'"),
        ("1,2\n3,4\n", "has no header"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=f"^t.csv: .*{message}"):
        numbers(parse_table(text, "t.csv"), "x0")


def test_a_code_page_needs_naming(tmp_path):
    (tmp_path / "t.csv").write_bytes("source,label\na.jpg,gefährlich\n".encode("cp1252"))
    with pytest.raises(InputError, match="line 2"):
        read_table(tmp_path / "t.csv")
    assert read_table(tmp_path / "t.csv", encoding="cp1252").label.tolist() == ["gefährlich"]


def test_a_file_over_the_limit_is_refused(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(MAX_LABEL_BYTES + 1)
    with pytest.raises(InputError, match="limit of 128 MB"):
        read_table(tmp_path / "t.csv")


def test_only_the_apostrophe_that_guards_a_formula_is_stripped():
    table = parse_table("source,label\n'=a.mp4,'tis\n", "t.csv")
    assert table.iloc[0].tolist() == ["=a.mp4", "'tis"]


@given(
    st.lists(st.tuples(st.text('ab,;"\t\n ', max_size=6), st.integers(0, 10**6)), min_size=1, max_size=5),
    st.sampled_from(",;\t|"),
)
def test_what_the_csv_module_writes_comes_back(rows, delimiter):
    rows = [(f"x{name}x", str(frame)) for name, frame in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([("source", "frame"), *rows])
    assert list(parse_table(text.getvalue(), "t.csv").itertuples(index=False, name=None)) == rows

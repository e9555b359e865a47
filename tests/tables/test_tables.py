import datetime
import io
import math
import zipfile

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mlmc_hpc.tables.numbers import readings
from mlmc_hpc.tables.reader import LARGEST_FILE, MOST_LINES, read_table
from mlmc_hpc.tables.rows import TableError
from mlmc_hpc.tables.workbook import LARGEST_UNPACKED

CLEAN = "well,x,y,T\nA,1.5,-2,30\nB,4,5.25,0.006\n"
VALUES = [[1.5, -2, 30], [4, 5.25, 0.006]]


@pytest.fixture
def read(tmp_path):
    def read(content, names=("x", "y", "T"), **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, dict.fromkeys(names, "column"), most_rows=50, **options)

    return read


def values(table):
    return [record.values for record in table.records]


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n") + "\x1a",
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " , ").upper(),
        CLEAN.replace(",", "\xa0 "),
        CLEAN.replace("A", "A\0\0"),
        CLEAN.replace("A", '"A, the\n""old"" one"'),
        CLEAN.replace("B", "#2"),
        CLEAN.replace("B", "well,x,y,T\n# north field\nB"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Wells, x, y, T, 2020\n\n,,,\n" + CLEAN,
        "# columns: well, x, y, T\n" + CLEAN.replace(",", ";").replace(".", ","),
        'x,y,T\n"1,5",−2,3.0D+1\n４,"5,25",6e-3\n',
        "# x y T\n1.5 -2 30\n  4 5.25 .006\n",
        "well x y T\n# x y T measured\nA 1.5 -2 30\nB 4 5.25 .006\n",
        'well x y T\n"A 1" 1.5 -2 30\nB 4 5.25 .006\n',
        "well no    x     y   T\nUSGS 1   1.5    -2  30\nB          4  5.25 0.006\n",
        "x\t\ty\tT\tz\n1.5\t-2\t30\t7\n4\t5.25\t0.006\t8\n",
    ],
)
def test_layouts_read_as_the_clean_file(read, text):
    table = read(text)
    assert (values(table), table.notes) == (VALUES, [])


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((each, "T m²/d") for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("cp850", "T m²/d"),
        ("cp1250", "przewodność"),
        ("cp1251", "водопроводимость"),
        ("utf-16-le", "导水系数"),
        ("gbk", "导水系数"),
    ],
)
@pytest.mark.parametrize("separator", [";", " "])
def test_encodings_are_found(read, encoding, name, separator):
    text = CLEAN.replace("T", name).replace(",", separator)
    assert values(read(text.encode(encoding), ["x", "y", name])) == VALUES


def test_text_around_the_numbers_is_noted(read):
    table = read("well,x,y,T\n,m,m,-\nA,1.5,-2,30\n#C,1,1,1\nB,4,5.25,0.006\nMean,2,2,15\nBy us\n")
    assert values(table) == VALUES
    assert [record.row for record in table.records] == [3, 5]
    assert "rows 2, 4, 6, 7" in table.notes[0]


def test_short_rows_are_noted_or_missing(read):
    table = read("x,y,T,depth\n1,2,3,4\n5,6,7\n8,9\n")
    assert values(table)[1] == [5, 6, 7]
    assert math.isnan(values(table)[2][2])
    assert "row 3 " in table.notes[0]


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        (["1,234", "0,5"], None, [1.234, 0.5]),
        (["1.234", "1.234,5"], None, [1234, 1234.5]),
        (["1,234", "1,234,567"], None, [1234, 1234567]),
        (["1\xa0234,5", "1'234.5"], None, [1234.5, 1234.5]),
        (["1,234", "1.234E-3"], ".", [1234, 0.001234]),
        (["1,234", "1.234"], ",", [1.234, 1234]),
    ],
)
def test_thousands_need_proof(read, cells, decimal, expected):
    table = read("n;T\n" + "".join(f"a;{cell}\n" for cell in cells), ["T"], decimal=decimal)
    assert [value for (value,) in values(table)] == expected


@pytest.mark.parametrize("text", ["10²", "1_000", "1 23", "1,23,4", "1.2.3", "e5", "+", "0x10"])
def test_near_numbers_are_not_numbers(text):
    assert readings(text) == {}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;T\n1;2;1,234\n", r"row 2, column 'T': '1,234' is ambiguous.*1234.*1\.234"),
        ("id;x;y;T\n1.1;1;2;1.234\n", "'1.234' is ambiguous"),
        ("x;y;T\n1;2;0,5\n3;4;1.234\n", "row 3.*'1.234' is ambiguous"),
        ("x,y,T\n1,2,3\n4,5,6,5\n", "row 3 has 4 cells, but the header in row 1 has 3"),
        ("x,y,T,remark\n1,2,3,\n4,5,1,234,\n", "row 3 has 5 cells"),
        ("x\ty\tT\n1\t2\t3\t4\n", "row 2 has 4 cells"),
        ("well x y T\nA 1 2 3\nB 2 4 5 6\n", "row 3 has 5 cells.*quotes"),
        ("well  x  y  T\nA  1  2  3\nB  3  4  5\nC 1  5  6\n", "row 4 has 3 cells"),
        ('well,x,y,T,z\nA,1,2,3,"\nB,4,5,6,"\n', "row 2: a quote"),
        ("x,y,T\n1,2,<0.1\n", "row 2, column 'T': '<0.1' is a bound"),
        ("x,y,T\n1,2,inf\n", "'inf' is not a finite number"),
        ("x,y,T\n1,2,1e999\n", "'1e999' is not a finite number"),
        ("x,y,T\n1 m,2 m,3 m2/d\n4,5,6\n", "row 2, column 'x': '1 m'"),
        ("x,y,T\n1,2,3\nT,y,x\n4,5,6\n", "row 3 starts a second table"),
        ("x,y,T,T\n1,2,3,4\n", "columns 3 and 4 are both named 'T'"),
        ("A title\nx;y;T (m/s)\n1;2;3\n", r"row 2 has 'x', 'y', .*did you mean 'T \(m/s\)'"),
        ("x y K\n1 2 3\n", "no column 'T'; row 1 has 'x', 'y', 'K'"),
        ("1,2,3\n4,5,6\n", "has no header"),
        ("x,y,T\n", "has no numbers"),
        ("\n", "is empty"),
        (b"\x89HDF\r\n\x1a\n\x02\x08", "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old .xls"),
        (b"PK\x03\x04 cut off", "cannot be read as an xlsx"),
    ],
)
def test_doubtful_tables_are_refused(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("key", "value"),
    [("encoding", "latin-99"), ("encoding", "ascii"), ("decimal", ","), ("sheet", "wells")],
)
def test_wrong_options_are_blamed(read, key, value):
    with pytest.raises(TableError) as caught:
        read(CLEAN.replace("A", "Ä"), **{key: value})
    assert caught.value.key == key


def test_limits(read):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("sheet.xml", bytes(LARGEST_UNPACKED + 1))
    for content, limit in [
        ("x,y,T\n" + "1,2,3\n" * 51, "50 rows"),
        ("x,y,T\n1,2,3\n" + "#\n" * 2000 + "4,5,6\n", "50 rows"),
        ("\n" * (MOST_LINES + 1), f"{MOST_LINES} lines"),
        (bytes(LARGEST_FILE + 1), "4 MiB"),
        (archive.getvalue(), "16 MiB"),
    ]:
        with pytest.raises(TableError, match=f"limit of {limit}"):
            read(content)


def test_workbooks(read):
    wells = [["Title"], [], [None, "x", "y", "T"], ["A", 1.5, -2, 30], ["B", "4", "5,25", 0.006]]
    table = read(workbook(about=[["Made in 2020"]], wells=wells))
    assert values(table) == VALUES
    assert [record.row for record in table.records] == [4, 5]
    both = workbook(old=[["x", "y", "T"], [1, 2, 1.234]], new=wells)
    assert values(read(both, sheet="old")) == [[1, 2, 1.234]]
    with pytest.raises(TableError, match="'old', 'new' all hold"):
        read(both)
    with pytest.raises(TableError, match=r"no sheet 'newer'.*'old', 'new'"):
        read(both, sheet="newer")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=A2*2", "is a formula"),
        (datetime.date(2020, 5, 1), "is a date"),
        (True, "is not a finite number"),
        ("1.234", "is ambiguous"),
    ],
)
def test_doubtful_workbook_cells_are_refused(read, cell, message):
    with pytest.raises(TableError, match=f"row 2, column 'T': .* {message}"):
        read(workbook(wells=[["x", "y", "T"], [1.5, 2, cell]]))


NUMBERS = st.integers(-(10**9), 10**9).map(lambda n: n / 1000) | st.integers(0, 10**4).map(float)


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    rows=st.lists(st.lists(NUMBERS, min_size=3, max_size=3), min_size=1, max_size=5),
    separator=st.sampled_from([",", ";", "\t", " ", "   "]),
    decimal=st.sampled_from(".,"),
    style=st.sampled_from([".12g", ",.12g", ".3f", ".12E"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Pumping tests; Süd, 2020\r\n\r\n"]),
)
def test_a_saved_table_is_read_right_or_called_ambiguous(
    read, rows, separator, decimal, style, encoding, title
):
    marks = str.maketrans(".,", ",." if decimal == "," else ".,")
    names = ["x", "y", "T m²/d"]
    lines = [["well", *names]]
    for row in rows:
        cells = [format(number, style).translate(marks) for number in row]
        lines.append(["P1", *(f'"{cell}"' if separator in cell else cell for cell in cells)])
    content = (title + "\r\n".join(map(separator.join, lines))).encode(encoding)
    assert values(read(content, names, decimal=decimal)) == rows
    try:
        outcome = values(read(content, names))
    except TableError as error:
        outcome = error.key
    assert outcome in (rows, "decimal")

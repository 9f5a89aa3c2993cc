"""Tables give the same cloud however they were saved, or a message with the line and the cause."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchmv._files import read_cloud

CLOUD = [[0.5, -1.25], [1234.5, 0.001], [-3.75, 1e6]]
BODY = "0.5,-1.25\n1234.5,0.001\n-3.75,1000000\n"
TABLE = "x,y\n" + BODY


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        path = tmp_path / "cloud.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_cloud(path, list(columns) or None, **options).tolist()

    return read


SAME = {
    "header": TABLE,
    "no header": BODY,
    "mark and no header": BODY.encode("utf-8-sig"),
    "utf-16": TABLE.encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-be"),
    "utf-32": TABLE.encode("utf-32"),
    "code page in a title": ("Größe\n" + TABLE).encode("cp1252"),
    "windows": TABLE.replace("\n", "\r\n"),
    "old mac": TABLE.replace("\n", "\r"),
    "no last line end": TABLE.rstrip(),
    "title": "Cells of day 2\n\n" + TABLE,
    "padded title": "Cells,\n,\n" + TABLE,
    "title and no header": "Cells of day 2\n" + BODY,
    "comments": "# 1, 2\n" + TABLE.replace("\n1234", "\n# 3,4\n1234"),
    "fenced": f"```csv\n{TABLE}```\n",
    "units": "x,y\nmm,m/s\n" + BODY,
    "empty rows": TABLE.replace("\n", "\n\n,\n"),
    "trailing delimiter": TABLE.replace("\n", ",\n"),
    "tabs": TABLE.replace(",", "\t"),
    "spaces": TABLE.replace(",", "   "),
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": TABLE.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 'x,y\n"0,5","-1,25"\n"1234,5","0,001"\n"-3,75",1000000\n',
    "declared delimiter": "sep=;\n" + TABLE.replace(",", ";"),
    "exponents": "x,y\n5E-1,-1.25\n1234.5,1e-3\n-3.75,1e6\n",
    "underscores": TABLE.replace("1000000", "1_000_000"),
    "grouped": 'x,y\n0.5,-1.25\n"1,234.5",0.001\n-3.75,"1,000,000"\n',
    "typographic minus": TABLE.replace("-", "−"),
    "full width": TABLE.replace("0.5", "０．５"),
    "fortran": TABLE.replace("0.001", "1.0D-03"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_of_saving_gives_the_same_cloud(read, content):
    assert read(content) == CLOUD


REFUSED = {
    "nan": ("x,y\n1.5,2\nNaN,3\n", r"line 3, column 'x': 'NaN' is not finite"),
    "nan in the first row": ("nan,nan\n1.5,2\n", r"line 1, column 0: 'nan' is not finite"),
    "overflow": ("x,y\n1e999,2\n", r"line 2, column 'x'.*not finite"),
    "empty cell": ("x,y\n1.5,\n2.5,3\n4.5,5\n", r"line 2, column 'y': the value is missing"),
    "empty cell, one column": ('x\n1.5\n""\n2.5\n', r"line 3, column 'x': the value is missing"),
    "empty first cell, one column": ('x\n""\n1.5\n2.5\n', r"line 2: .* may be a missing value"),
    "spoilt first cell, one column": ("x\nabout 0.5\n1.5\n", r"line 2: 'about 0.5' is neither"),
    "failed formula": ("x,y\n#N/A,1\n2.5,3\n", r"line 2, column 'x': '#N/A' is not a number"),
    "word": ("x,y\n1.5,2\nabc,3\n2.5,4\n", r"line 3, column 'x': 'abc' is not a number"),
    "short row": ("x,y\n1.5,2\n3.5\n4.5,5\n", r"line 3: the row has 1 values where .* 2"),
    "same name": ("x,x\n1.5,2\n", r"line 1: several columns are called 'x'"),
    "thousands or decimals": ("x\ty\n1,234\t5,678\n", r"line 2.*'1,234' is ambiguous"),
    "one column or two": ("1,5\n2,5\n", r"line 1: '1,5' is ambiguous"),
    "two marks": ("x;y\n1,5;2.5\n", r"line 2, column 'y'.*decimal mark"),
    "row numbers": (",x\n0,1.5\n1,2.5\n", r"line 1: column 0 has no name"),
    "numbered header": ("0,1\n0.5,1.5\n2.5,3.5\n", r"line 1: the row is ambiguous"),
    "open quote": ('x,y\n1.5,2\n"2.5,3\n3.5,4\n', r"line 3.*quotation mark"),
    "header only": ("x,y\n", r"no rows of numbers"),
    "empty": ("", r"no rows of numbers"),
    "binary": (b"1.5,2\n\0\1\2\3\4\5\6\7\1\2\3\4\5\6\7", r"line 2: a zero byte"),
    "cut utf-16": (TABLE.encode("utf-16")[:-1], r"damaged at byte"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_a_fault_is_reported_with_the_file_and_the_line(read, content, message):
    with pytest.raises(ValueError, match=rf"cloud\.csv.*{message}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert read("1,5\n2,5\n", decimal=",") == [[1.5], [2.5]]
    assert read("1,5\n2,5\n", decimal=".") == [[1, 5], [2, 5]]
    assert read("x\ty\n1,234\t5\n", decimal=".") == [[1234, 5]]
    assert read("0,1\n0.5,1.5\n", header=True) == [[0.5, 1.5]]
    assert read("0,1\n0.5,1.5\n", header=False) == [[0, 1], [0.5, 1.5]]
    assert read("at 0.5 s\n1.5\n", header=True) == [[1.5]]


def test_columns_are_chosen_by_name_in_any_case_or_by_position(read):
    table = "cell,Day,X 1,x2\nA,2024-01-02,0.5,1.5\nB,,2.5,3.5\n"
    assert read(table, "X2", "x 1") == read(table, 3, 2) == [[1.5, 0.5], [3.5, 2.5]]
    assert read("v,V\n1.5,2.5\n", "V") == [[2.5]]
    assert read("# x y\n1.5 2.5\n", "y") == [[2.5]]


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("speed,y\n1.5,2\n", ["sped"], "line 1: there is no column 'sped'; did you mean 'speed'"),
        ("größe,y\n1.5,2\n".encode("cp1252"), ["größe"], "save it as UTF-8"),
        (BODY, ["x"], "there is no header"),
        (TABLE, [2], "no column 2; they are 0 to 1"),
        (TABLE, ["x", 0], "chosen twice"),
        (TABLE, [True], "names or positions"),
        ("id,x\na,1.5\nb,2.5\nTotal,4.0\n", ["x"], "line 4: 'Total' is not a particle"),
    ],
)
def test_a_wrong_choice_of_columns_is_refused(read, content, columns, message):
    with pytest.raises(ValueError, match=message):
        read(content, *columns)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.integers(1, 3).flatmap(
        lambda d: st.lists(
            st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=d, max_size=d),
            min_size=1,
            max_size=5,
        )
    ),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_written_table_is_read_exactly_or_called_ambiguous(
    tmp_path_factory, rows, delimiter, mark, header, encoding
):
    text = io.StringIO()
    names = [[f"x{axis}" for axis in range(len(rows[0]))]] * header
    cells = [[repr(value).replace(".", mark) for value in row] for row in rows]
    csv.writer(text, delimiter=delimiter).writerows(names + cells)
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    try:
        found = read_cloud(path)
    except ValueError as error:
        if "ambiguous" not in str(error):
            raise
        found = read_cloud(path, decimal=mark)
    assert found.tolist() == rows


def test_a_long_table_is_read_whole(tmp_path):
    cloud = np.random.default_rng(0).normal(size=(3000, 3))
    np.savetxt(tmp_path / "cloud.txt", cloud, header="a b c")
    assert np.array_equal(read_cloud(tmp_path / "cloud.txt", ["c", "a"]), cloud[:, [2, 0]])

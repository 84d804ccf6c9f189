"""Files as people save them: what is read, what is said, and what is refused."""

import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxsl._cli.tables import _grid, read_table

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def xlsx(**sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for title, rows in sheets.items():
        page = workbook.create_sheet(title)
        for row in rows:
            page.append(row)
    workbook.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "data", "said"),
    [
        ("y\n1.5\n2.5\n", [1.5, 2.5], "2 rows and 1 column (y)"),
        ("1\n2\n3", [1, 2, 3], "no header"),
        ("t,N\n51,22\n52,24\n53,44\n", [22, 24, 44], "dropped column 't'"),
        ("51,22\n52,24\n53,44\n", [22, 24, 44], "dropped column 1"),
        ("t,N\n1,22\n2,24\n4,44\n", [[1, 22], [2, 24], [4, 44]], "2 columns"),
        ("N,t\n22,1\n24,2\n44,3\n", [[22, 1], [24, 2], [44, 3]], "(N, t)"),
        ("a,b,c\n-5,10,30\n", [[-5, 10, 30]], "1 row and 3 columns"),
        ('"","t","y"\n"1",5,0.5\n"3",6,NA\n"4",7,2\n', [0.5, NAN, 2], "1 missing cell"),
        ('"a" "b c"\n"1" 0.5 1\n"2" 2 3\n', [[0.5, 1], [2, 3]], "(a, b c)"),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5\n", [[0.5, 1.5], [2.5, 3.5]], "header on line 1"),
        ("date,y,note\n2024-01-01,1.5,\n2024-01-02,2,wet\n", [1.5, 2], "'note', which holds text"),
        ("site,y\na,\nb,1.5\nc,\n", [NAN, 1.5, NAN], "2 missing cells"),
        ("Plot,count\nPlot 1,12\nPlot 2,30\n", [12, 30], "commas"),
        ("count\n1 234\n2 345\n", [1234, 2345], "one cell per line"),
        ("count\n950\n1 234 567\n2 345\n", [950, 1234567, 2345], "one cell per line"),
        ("n\n1\u00a0234\n2\u2007345\n3\u202f457\n4\u2002001\n", [1234, 2345, 3457, 4001], "(n)"),
        ("a,b\n1 234,5\n2 345,9\n", [[1234, 5], [2345, 9]], "commas"),
        ("a\tb\n1 234\t5\n2 345\t9\n", [[1234, 5], [2345, 9]], "tabs"),
        ("t y\n1 120\n2 135\n3 128\n", [120, 135, 128], "spaces"),
        ("y site\n1.5 A\n2.5 B\n", [1.5, 2.5], "'site', which holds text"),
        ('y,note\n1.5,"wet\n\n# 2\n3"\n2.5,dry\n', [1.5, 2.5], "2 rows"),
        ('note,y\n"seen\n2",1.5\ndry,2.5\n', [1.5, 2.5], "2 rows"),
        ("plot,y\n1st,1.5\n2nd,2.5\n", [1.5, 2.5], "'plot', which holds text"),
        ("plot,y\n1A,1.5\n2b,2.5\n3 Oak Street,7\n", [1.5, 2.5, 7], "holds text"),
        ("plot,y\n1 North,1.5\n2 South,2.5\n", [1.5, 2.5], "holds text"),
        ("y,note\n1.5,wet\n2.5,2 eggs\n7,dry\n", [1.5, 2.5, 7], "holds text"),
        ("when,y\n5 Jan 2024,1.5\n6 Jan 2024,2.5\n", [1.5, 2.5], "holds text"),
        ("when,y\n2024-01,1.5\n12:30,2.5\n1.2.2024,7\n2024Q1,3\n", [1.5, 2.5, 7, 3], "text"),
        ("A,15,25\nB,25,35\nC,7,9\n", [[15, 25], [25, 35], [7, 9]], "no header"),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]], "no header"),
        ("t,N\n1,10\n2,20\n3,30\n", [10, 20, 30], "3 rows"),
        ("name,value\nmean,1.5\nsd,0.3\n", [1.5, 0.3], "2 rows"),
        ("site,y\nA,1.5\n,\nB,2.5\n,\n,\n", [1.5, 2.5], "3 empty lines (3, 5-6)"),
        ("Results\n\ny\n1.5\n2.5\nEnd of data\n", [1.5, 2.5], "line 1 ('Results'), line 6"),
        ('Field notes\n""\ny\n1.5\n', [1.5], "(y)"),
        (",,Values\nsite,day,n\nA,Mon,12\n", [12], "(n)"),
        ("y\nInf\n1.5\n7\n2\n", [np.inf, 1.5, 7, 2], "1 infinite cell"),
        ("Results\n1.5,2\n2.5,7\n", [[1.5, 2], [2.5, 7]], "line 1 ('Results')"),
        ("a b\n1 0.5 2\n2 1.5 7\n", [[0.5, 2], [1.5, 7]], "(a, b)"),
        (xlsx(a=[["Results"], ["a", "b"], [1.5, 2]]), [[1.5, 2]], "(a, b)"),
        ("y\n2,5\n3\n-1,25\n", [2.5, 3, -1.25], "decimal comma"),
        ("2,5\n3,05\n", [2.5, 3.05], "decimal comma"),
        ("a;b\n1,500;2,250\n", [[1.5, 2.25]], "semicolons; decimal comma"),
        ("a;b\n1.234,5;1 000\n", [[1234.5, 1000]], "decimal comma"),
        ('a,b\n"1,234.5",2\n', [[1234.5, 2]], "decimal point"),
        ("sep=;\na;b\n1;5\n", [[1, 5]], "semicolons"),
        ("Run 3, 2024\nn,100\nt,y\n1,0.5\n2,1\nSource: lab\n", [0.5, 1], "'Source: lab'"),
        ("# a b\n1.5 2\n\n# gap\n3   4\n", [[1.5, 2], [3, 4]], "1 empty line (3)"),
        ("t,y\n(s),(m)\n1,0.5\n2,1\n", [0.5, 1], "(y)"),
        ("t,y\n-,-\n1,0.5\n2,1\n", [0.5, 1], "(y)"),
        ("y\n-\n1\n-\n", [NAN, 1, NAN], "2 missing cells"),
        ('y\n#N/A\n1\n""\n2\n', [NAN, 1, NAN, 2], "2 missing cells"),
        (",,,\n,a,b,\n,1.5,2,\n", [[1.5, 2]], "2 empty columns"),
        ("| a | b |\n|---|---|\n| 1 | 5 |\n", [[1, 5]], "bars"),
        ('"two\nlines",b\n1,5\n', [[1, 5]], "(two lines, b)"),
        ("y\n−1.5\n1D2\n２．５\nInf\n", [-1.5, 100, 2.5, np.inf], "1 infinite cell"),
        ("µ\r1.5\r".encode("cp1252"), [1.5], "Windows-1252"),
        (npy(np.array([1, 5], ">i2")), [1, 5], "npy"),
        (npy(np.array([(1.5, 2)], [("a", "f4"), ("b", "i8")])), [[1.5, 2]], "(a, b)"),
        (xlsx(notes=[["hello"]], data=[["y"], [1.234], ["2.5"]]), [1.234, 2.5], "'data' of 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_reads_and_says_what_it_guessed(read, content, data, said):
    table = read(content)
    np.testing.assert_array_equal(table.data, np.array(data, float), strict=True)
    assert said in table.description


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("a,b\n", "no numbers, .* line 1"),
        ("a,b\n1,2\n5\n", "has 2 cells, but other rows have 1"),
        ("2,5\n7,25\n", "line 1 .* columns or one number"),
        ("a\tb\n1,234\t5\n", "line 2 .* decimals or thousands"),
        ("a;b\n1.234;5\n", "line 2 .* decimals or thousands"),
        ("a;b\n1,5;2\n2.5;3\n", "line 3 has '2.5'"),
        ("t,y\n1,0,76\n2,0,99\n", "line 1 .* has 2 cells, but other rows have 3"),
        ("a,b\n1,2\n3,4\n5\n", "line 4 .* has 1 cell"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 .* has 3 cells"),
        ("t,y\n1,0.7x\n2,1\n3,2\n", "line 2 has '0.7x' in column 'y'"),
        ("y\n0.7x\n1\n2\n", "line 2 has '0.7x'"),
        ("y\n1\n2\n0.7x\n", "line 4 has '0.7x'"),
        ("y\nabout 0.7\n1\n2\n", "line 2 has 'about 0.7'"),
        ("y\n#DIV/0!\n1\n2\n", "line 2 has '#DIV/0!'"),
        ("y\n1\ny\n2\n", "line 3 has 'y'"),
        ("y\n1e999\n", "line 2 has '1e999'"),
        ("a,b\n12%,1\n15%,5\n", "line 2 has '12%'"),
        ("a,b\nTRUE,1\nFALSE,5\n", "line 2 has 'TRUE'"),
        ("0,1,2\n0.5,1.5,2.5\n", "line 1 .* header or data"),
        ('a,b\n1,2\n3,"4\n5,6\n', "line 3 has a quotation mark"),
        ("y\n1\n2\0\0\0", "line 3 is not text"),
        ("y\n1\n".encode("utf-16")[:-1], "damaged"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (npy(np.array([{}])), "pickled"),
        (npy(np.ones((2, 2, 2))), "a vector or a matrix"),
        (npy(np.ones(9))[:-8], "cut short"),
        (xlsx(a=[[1]])[:-30], "damaged"),
        (xlsx(a=[[1]], b=[[2]]), "--sheet with one of 'a', 'b'"),
        (xlsx(a=[["y"], [1], ["=A2*2"]]), "line 3 has a formula"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refuses_with_the_line_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_selects_columns_by_name_or_number(read):
    content = "t,y,y,z\n1,5,6,bad\n2,7,8,1\n3,9,0,2\n"
    table = read(content, column=[3, "t", "2"])
    assert table.names == ("y", "t", "y")
    assert table.values[0].tolist() == [6, 1, 5]
    for column, message in ((["y"], "by its number"), ([0], "1 to 4"), (["x"], "'t'"), ([], "no")):
        with pytest.raises(ValueError, match=message):
            read(content, column=column)


def test_selects_a_sheet(read):
    content = xlsx(a=[[1]], b=[[2]])
    assert read(content, sheet="b").data == read(content, sheet=2).data == [2]
    with pytest.raises(ValueError, match="one of 'a', 'b'"):
        read(content, sheet="c")
    with pytest.raises(ValueError, match="no sheets"):
        read("1", sheet="a")


def test_a_missing_or_huge_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Give the path"):
        read_table(tmp_path / "absent.csv")
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(_grid.MOST["bytes"] + 1)
    with pytest.raises(ValueError, match="more than 134,217,728 bytes"):
        read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    "content",
    [
        "1\n" * 200,
        "1.5," * 200,
        ("1 " * 20 + "\n") * 10,
        npy(np.ones(200)),
        xlsx(a=[[1] * 20] * 10),
    ],
    ids=["lines", "commas", "spaces", "npy", "xlsx"],
)
def test_too_many_cells_are_refused(read, content, monkeypatch):
    monkeypatch.setitem(_grid.MOST, "cells", 100)
    with pytest.raises(ValueError, match="more than 100 cells"):
        read(content)


def test_a_workbook_that_unpacks_too_far_is_refused(read, monkeypatch):
    monkeypatch.setitem(_grid.MOST, "bytes when unpacked", 2**20)
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**21))
    with pytest.raises(ValueError, match="bytes when unpacked"):
        read(file.getvalue())


def test_reading_does_not_import_jax():
    code = "import sys, jaxsl._cli.tables; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)

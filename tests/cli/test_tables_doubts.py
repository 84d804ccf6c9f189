"""What a file leaves in doubt is refused with its line, and each flag that is offered works."""

import io
import re
import shlex
import zipfile

import numpy as np
import pytest

from jaxsl._cli.commands import read_data
from jaxsl._cli.parser import build_parser
from jaxsl._cli.tables import read_columns
from tests.cli.test_tables import NAN, xlsx

SITES = "site,count / A,12 / B,30 / C,8"
COUNTS = [12, 30, 8]


def uncalculated(rows):
    """A workbook as XlsxWriter saves it, with 0 as the result of every formula."""
    with (
        zipfile.ZipFile(io.BytesIO(xlsx(a=rows))) as source,
        zipfile.ZipFile(file := io.BytesIO(), "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", source.read(name)))
    return file.getvalue()


def total(content, line, data, last):
    return content, line, {f"--skip {line}": data, f"--keep {line}": [*data, last]}


def header(content, first, data):
    return content, 1, {"--header": data, "--no-header": [first, *data]}


def missing(content, line, text, data):
    kept = np.delete(data, line - 2, 0)
    return content, line, {f"--missing={text}": data, f"--skip {line}": kept}


DOUBTS = [
    total(f"{SITES} / Total,50", 5, COUNTS, 50),
    total(f"{SITES} / Yhteensä,50", 5, COUNTS, 50),
    total(f"{SITES} / ,50", 5, COUNTS, 50),
    total(f"{SITES} / Keskiarvo,17", 5, COUNTS, 17),
    total(f"{SITES} / Median,12", 5, COUNTS, 12),
    total("site,n / Oak,12 / Alder,30 / Beech,8 / Razem,50", 5, COUNTS, 50),
    total("count / 12 / 30 / 8 / 50", 5, COUNTS, 50),
    total("count / 5 / 5 / 5 / 15", 5, [5, 5, 5], 15),
    total(
        xlsx(
            a=[[None, "site", "n"], *([None, *x] for x in zip("ABCΣ", [*COUNTS, 50], strict=True))]
        ),
        5,
        COUNTS,
        50,
    ),
    total("count / 12 / 30 / 8 / 16.67", 5, COUNTS, 16.67),
    total("a;b / 1,5;2 / 2,5;7 / 4;9", 4, [[1.5, 2], [2.5, 7]], [4, 9]),
    total("a,b / 1,2 / 7,3 / 3,9 / ,14", 5, [[1, 2], [7, 3], [3, 9]], [NAN, 14]),
    total(xlsx(a=[["site", "n"], ["A", 12], ["B", 30], ["C", 8], ["Total", 50]]), 5, COUNTS, 50),
    (f"{SITES} / Promedio,16.7 / Desv.,11.7", 5, {"--skip 5-6": COUNTS}),
    ("site,n / Alle,50 / A,12 / B,30 / C,8", 2, {"--skip 2": COUNTS}),
    ("site,n / A,12 / B,30 / Subtotal,42 / C,8 / Total,50", 4, {"--skip 4,6": COUNTS}),
    ("t,n / 1,12 / 2,30 / 3,8 / Total,50", 5, {"--skip 5": COUNTS}),
    header("site,2019,2020 / A,15,25 / B,25,35", [2019, 2020], [[15, 25], [25, 35]]),
    header("site,2019 / Oak,15 / Alder,25", 2019, [15, 25]),
    header("site,0.1,0.5 / A,15,25 / B,25,35", [0.1, 0.5], [[15, 25], [25, 35]]),
    header("0,1,2 / 15,3,4 / 25,6,1", [0, 1, 2], [[15, 3, 4], [25, 6, 1]]),
    header("10,20,30 / 15,3,4 / 25,6,1", [10, 20, 30], [[15, 3, 4], [25, 6, 1]]),
    header("1,5,50 / 0.5,3,4 / 2.5,6,1", [1, 5, 50], [[0.5, 3, 4], [2.5, 6, 1]]),
    header("0 / 0.5 / 1.5", 0, [0.5, 1.5]),
    header(xlsx(a=[[2019, 2020], [15, 25], [7, 9]]), [2019, 2020], [[15, 25], [7, 9]]),
    ("day,1,2 / 1,0.5,3 / 2,1.5,4", 1, {"--header": [[0.5, 3], [1.5, 4]]}),
    ("n,100 / site,y / A,1.5 / B,2.5", 2, {"--skip 1-1 --header": [1.5, 2.5]}),
    (
        "body mass / 1 234 / 7 345",
        2,
        {"--separator none": [1234, 7345], "--separator space": [[1, 234], [7, 345]]},
    ),
    ("1 234 / 7 345", 1, {"--separator none": [1234, 7345]}),
    ("2,5 / 7,25", 1, {"--separator none": [2.5, 7.25], "--separator comma": [[2, 5], [7, 25]]}),
    ("y / 1,234 / 7,345", 2, {"--decimal point": [1234, 7345], "--decimal comma": [1.234, 7.345]}),
    ("a,b / 1.5 kg,2 / 2.5 kg,9", 2, {"--unit=kg": [[1.5, 2], [2.5, 9]]}),
    ("a,b / 15kg,2kg / 25kg,9kg", 2, {"--unit=kg": [[15, 2], [25, 9]]}),
    ("a\tb / 15 m/s\t2 / 25 m/s\t9", 2, {"--unit=m/s": [[15, 2], [25, 9]]}),
    ("y / 1.5 kg / 2.5 kg", 2, {"--unit=kg": [1.5, 2.5]}),
    ("a;b / 1,5 %;2 / 2,5 %;9", 2, {"--unit=%": [[1.5, 2], [2.5, 9]]}),
    ("a,b / $15,2 / $25,9", 2, {"--unit='$'": [[15, 2], [25, 9]]}),
    ("a,b / kg,m / 1.5,2", 2, {"--skip 2": [[1.5, 2]]}),
    missing("a;b / 1,5;2 / #NV;3", 3, "'#NV'", [[1.5, 2], [NAN, 3]]),
    missing("y / #ЗНАЧ! / 1.5 / 7", 2, "'#ЗНАЧ!'", [NAN, 1.5, 7]),
    missing("y / 1.5 / 7 / #N/D", 4, "'#N/D'", [1.5, 7, NAN]),
    missing("y / ND / 1.5", 2, "ND", [NAN, 1.5]),
    missing("body mass (g) / lost / 1.5", 2, "lost", [NAN, 1.5]),
    missing("mean body mass / n.d. / 1.5", 2, "n.d.", [NAN, 1.5]),
    missing("y / 1.5 / 7 / not detected", 4, "'not detected'", [1.5, 7, NAN]),
    missing("site,y / A,<0.1 / B,1.5 / C,7", 2, "'<0.1'", [NAN, 1.5, 7]),
    missing("site,y / A,k.A. / B,1.5 / C,7", 2, "k.A.", [NAN, 1.5, 7]),
    (
        "a,b / 1.5,2 / , / 2.5,7",
        3,
        {"--skip 3": [[1.5, 2], [2.5, 7]], "--keep 3": [[1.5, 2], [NAN, NAN], [2.5, 7]]},
    ),
    ("a;b / ; / 1,5;2 / ; / 2,5;7", 2, {"--skip 2,4": [[1.5, 2], [2.5, 7]]}),
    ("y / 1.5 /  / 7", 3, {"--skip 3": [1.5, 7], "--keep 3": [1.5, NAN, 7]}),
    (xlsx(a=[["y"], [1.5], [], [7]]), 3, {"--skip 3": [1.5, 7], "--keep 3": [1.5, NAN, 7]}),
    (uncalculated([["y"], [1.5], ["=A2*0"], ["=A3"]]), 3, {"--keep 3-4": [1.5, 0, 0]}),
    ("a,b / 1.5,2 / 7 / 2.5,9", 3, {"--skip 3": [[1.5, 2], [2.5, 9]]}),
    ('a,b / 1.5,2 / 3,"4 / 2.5,9', 3, {"--skip 3": [[1.5, 2], [2.5, 9]]}),
]
PARSER = build_parser()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def read(path):
    def read(content, flags=""):
        path.write_bytes(content.replace(" / ", "\n").encode() if type(content) is str else content)
        options = PARSER.parse_args(["sample", "model", "--out", "out", *shlex.split(flags)])
        return read_data(path, options)

    return read


@pytest.mark.parametrize(
    ("content", "line", "remedies"), DOUBTS, ids=lambda x: x if isinstance(x, str) else ""
)
def test_a_doubt_names_its_line_and_flags_that_work(read, content, line, remedies):
    with pytest.raises(ValueError, match=f": line {line} ") as caught:
        read(content)
    for flags, data in remedies.items():
        assert f"`{flags}`" in str(caught.value)
        np.testing.assert_array_equal(read(content, flags).data, np.array(data, float), strict=True)


def test_a_flag_settles_the_encoding(read):
    content = "θ / 2.4661 / −1.25"
    assert read(content, "--encoding utf-8").names == ("θ",)
    assert read("y\n7".encode("utf-16-be"), "--encoding utf-16-be").data == 7
    with pytest.raises(ValueError, match=r"line 3 .*`--encoding utf-8`"):
        read(content, "--encoding windows-1252")


def test_no_flag_is_offered_that_would_mix_units(read):
    for flags in ("", "--unit kg"):
        with pytest.raises(ValueError, match="not a number") as caught:
            read("a,b / 1.5 kg,2 / 500 g,9", flags)
        assert "--unit" not in str(caught.value)


def test_the_description_says_all_that_was_left_out(read, path):
    content = "Birds of 2024 / # by hand / site,t,n,m / A,1,12,5 /  / B,2,30,7 / Total,,42,12"
    assert read(content, "--skip 7 --column n").description == (
        f"Read 2 rows and 1 column (n) from {path}: UTF-8 text; separated by commas; skipped 1 "
        "comment line (2); header on line 3; skipped as titles, units or footnotes: line 1 "
        "('Birds of 2024'); skipped 1 unwanted line (7); skipped 1 empty line (5); left out "
        "column 'site', column 't', column 'm', as asked."
    )


def test_a_table_of_simulations_is_offered_an_edit_and_no_flag(path):
    path.write_text("a,s\n1.5,2\n2.5,7\n4,9\n")
    with pytest.raises(ValueError, match=r"line 4 .* total .* move it\.$"):
        read_columns(path)
    path.write_text("a,s\n1.5,2\n4,9\n2.5,7\n")
    assert "3 rows and 2 columns (a, s)" in read_columns(path)[1]


@pytest.mark.parametrize("lines", ["0", "3-2", "2-", "a"])
def test_bad_line_numbers_are_refused(read, lines, capsys):
    with pytest.raises(SystemExit):
        read("1", f"--skip {lines}")
    assert "such as 2,14-16" in capsys.readouterr().err

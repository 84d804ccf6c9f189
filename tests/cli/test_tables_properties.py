"""Any table reads back equal however it is saved, and any bytes give a table or a clear error."""

import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxsl._cli.tables import read_table
from tests.cli.test_tables import npy, xlsx

SEEDED = settings(deadline=None, derandomize=True, max_examples=200)
NAMES = ["y", "Größe", "log return", "x2", "rate, %", "a;b"]
TITLES = ["Results", "Run 3, 2024-05-01; site A", "Measured at 20 °C"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data"

    def read(content, **flags):
        path.write_bytes(content)
        return read_table(path, **flags)

    return read


def settled(read, content):
    """Drawn numbers often look like a header or a total. A flag then says that they are data."""
    flags = {}
    for _ in range(2):
        try:
            return read(content, **flags)
        except ValueError as error:
            if "header or data" in str(error):
                flags["header"] = False
            elif found := re.search(r"line (\d+) .* may be a total", str(error)):
                flags["keep"] = [int(found[1])]
    return read(content, **flags)


@st.composite
def tables(draw):
    numbers = st.floats(-1e300, 1e300) | st.integers(-999, 999).map(float) | st.just(np.nan)
    shape = draw(st.tuples(st.integers(1, 6), st.integers(1, 4)))
    values = draw(arrays(np.float64, shape, elements=numbers, fill=st.nothing()))
    assume(np.isfinite(values).any(0).all())
    assume(len(values) == 1 or not (np.diff(values[:, 0]) == 1).all())  # that would be an index
    return values


@st.composite
def layouts(draw, values, write):
    """The rows of cells, the names that they give, and whether they have an index."""
    rows = [[write(value) for value in row] for row in values.tolist()]
    names = draw(st.permutations(NAMES))[: values.shape[1]] if draw(st.booleans()) else []
    indexes = ["none", "labels", *["counter"] * (len(rows) > 2), *["unnamed"] * bool(names)]
    index = draw(st.sampled_from(indexes))
    if index != "none":
        first = draw(st.integers(0, 60))
        labels = [f"site{at}" if index == "labels" else first + at for at in range(len(rows))]
        rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
    corner = {"none": [], "unnamed": [""]}.get(index, ["t"])
    return [corner + names] * bool(names) + rows, tuple(names)


@SEEDED
@given(values=tables(), data=st.data())
def test_text_reads_back_equal(read, values, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    separator = pick(",", ", ", ";", "\t", "|", " ", "   ")
    mark = "." if "," in separator else pick(".", ",")
    missing, style, quote_all = (
        pick("NA", "nan", "#N/A", "NULL"),
        pick(".17e", ""),
        pick(False, True),
    )

    def write(value):
        text = format(value, style)
        # Exactly three decimals could be thousands, which is refused in some files.
        text += "0" * (text[-4:-3] == "." and "e" not in text)
        return missing if np.isnan(value) else text.replace(".", mark)

    def quote(cell):
        risky = cell == "" or (cell in NAMES and not cell.isalnum())
        return f'"{cell}"' if quote_all or risky else str(cell)

    rows, names = data.draw(layouts(values, write))
    assume(names or mark == "." or len(rows[0]) > 1)  # a bare 2,5 is refused as ambiguous
    lines = [separator.join(map(quote, row)) for row in rows]
    blanks = ["", "  "] * (len(rows[0]) > 1)  # in one column, a blank may be a missing value
    for extra in data.draw(st.lists(st.sampled_from([*blanks, "# 3 rows; 1,5"]), max_size=2)):
        lines.insert(data.draw(st.integers(0, len(lines))), extra)
    titles = data.draw(st.permutations(TITLES))[: pick(0, 1, 2)] if names else []
    newline = pick("\n", "\r\n", "\r")
    text = newline.join(titles + lines) + pick("", newline)
    table = settled(read, text.encode(pick("utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32")))
    np.testing.assert_array_equal(table.values, values, strict=True)
    assert table.names == names


@settings(SEEDED, max_examples=50)
@given(values=tables(), data=st.data())
def test_xlsx_reads_back_equal(read, values, data):
    rows, names = data.draw(layouts(values, lambda value: "NA" if np.isnan(value) else value))
    titles = [[data.draw(st.sampled_from(TITLES))], []] if names else []
    margin = [None] * data.draw(st.integers(0, 2))
    assume(names or not (np.diff(values[0]) == 1).all())  # that could be a header
    table = settled(read, xlsx(data=[margin + row for row in titles + rows]))
    np.testing.assert_allclose(table.values, values, rtol=1e-15, strict=True)  # 16 digits are saved
    assert table.names == names


@settings(SEEDED, max_examples=50)
@given(values=tables(), order=st.sampled_from("CF"), dtype=st.sampled_from(["<f8", ">f8"]))
def test_npy_reads_back_equal(read, values, order, dtype):
    table = read(npy(np.asarray(values, dtype, order=order)))
    np.testing.assert_array_equal(table.values, values, strict=True)


PIECES = [*'0123,,,;;.\n\n\n\t "#-|ey', "NA", "1.5", "sep=;", "---", "1,234", "inf", "²", "\u00a0"]
SAMPLES = [npy(np.eye(3)), xlsx(a=[["y"], [1.5]]), "t,y\n1,2.5\n2,3\n".encode("utf-16")]


@st.composite
def damaged(draw):
    content = draw(st.sampled_from(SAMPLES))
    at = draw(st.integers(0, len(content)))
    return content[:at] + draw(st.binary(max_size=3)) + content[at + draw(st.integers(0, 3)) :]


@settings(SEEDED, max_examples=1000)
@given(
    st.binary()
    | st.lists(st.sampled_from(PIECES), min_size=4, max_size=40).map("".join).map(str.encode)
    | damaged()
)
def test_any_bytes_give_a_table_or_a_clear_error(read, content):
    try:
        table = read(content)
    except ValueError as error:
        # Ours have a cause and then a remedy, which one from a library would lack.
        assert str(error).startswith("Cannot read ")
        assert ". " in str(error)
        assert str(error).endswith(".")
    else:
        assert table.values.dtype == np.float64
        assert table.values.size > 0
        assert len(table.names) in (0, table.values.shape[1])

"""What one cell means, and which decimal mark a file uses."""

import math
import re
from collections.abc import Iterable

from jaxsl._cli.tables._grid import Doubt, Options
from jaxsl._cli.tables._phrases import quoted

MISSING = frozenset(
    ["", *"na n/a n.a. #n/a <na> nan -nan null none missing . - -- – — ?".split()]  # noqa: SIM905
)
# What a spreadsheet shows for a failed formula, in any language: #DIV/0!, #NV, #ЗНАЧ!
ERROR = r"#[^\sa-z\d,;|#][^\sa-z,;|]+|###+"
# Such errors, a garbled minus sign, and a laboratory's words for a value too small to measure.
_NO_VALUE = re.compile(
    rf"{ERROR}|âˆ’.*|(?i:err:\d+|[<>≤≥].*|n[./]? ?[dnq]\.?|b?[dq]l|b?l?lo[dq]|trace|"
    r"(not|non|un)\W?detect.*|below .*)"
)
_HEDGED = re.compile(r"([^\s\d]+ )?[-+]?\d+[.,]\d+( [^\s\d]+)?")  # such as "about 2.5"
_UNIT = r'[^\s\d,;|"][^\s,;|"]{0,8}'
_QUANTITY = re.compile(rf'([^\w#"]{{0,3}}?) ?([-+−]?\d[\d.,\s]{{0,30}}(?<=\d))\s?({_UNIT})?')
# Invisible characters go, and the full-width digits of East Asian keyboards become ASCII.
_PLAIN = {
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")),
    **{code: code - 0xFEE0 for code in (0xFF0B, *range(0xFF0D, 0xFF1A))},
}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{other}'’]|[^\S\t\n])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    digits = rf"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*(?<!,))?|[{mark}][0-9]+)"
    return re.compile(rf"[-+−–]?(?:{digits}(?:[eEdD][-+−]?[0-9]+)?|(?ai:inf|infinity))")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_AS_FLOAT = {mark: str.maketrans("−–dD" + mark, "--ee.") for mark in _NUMBER}


def cleaned(cell: str, options: Options) -> str:
    cell = cell.translate(_PLAIN).strip()
    for unit in options.unit:
        if is_number(bare := cell.removeprefix(unit).removesuffix(unit).strip()):
            return bare
    return "NA" if cell in options.missing else cell


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_text(cell: str) -> bool:
    return not (is_number(cell) or cell.lower() in MISSING)


def unit_of(cell: str) -> str:
    """The text around a number, as in `1.5 kg` or `$3`. A code such as `2b` or `1st` has none."""
    found = _QUANTITY.fullmatch(cell)
    if not found or not is_number(found[2]) or re.match(r"[-/:.]\d|[QW]\d", found[3] or ""):
        return ""
    if re.match(r"(1/|\d+\*)[^\W\d]", cell):  # a formula, such as 1/rate
        return ""
    is_code = re.fullmatch(r"\d+(?!(?:[kmcµn]?[gmsl]|mL|h|min)$)([^\W\d]\w*| [A-Z][a-z]{2,})", cell)
    return "" if is_code else found[1] + (found[3] or "")


def is_value(cell: str) -> bool:
    """Whether the cell holds a measurement, even if not as a plain number."""
    return bool(
        is_number(cell) or _NO_VALUE.fullmatch(cell) or _HEDGED.fullmatch(cell) or unit_of(cell)
    )


def is_word(cell: str) -> bool:
    return is_text(cell) and not is_value(cell)


def decimal_mark(cells: Iterable[tuple[int, str]], separator: str | None) -> str | None:
    """The mark that the (line, cell) pairs use, or None if they are all whole numbers."""
    usual, doubts = "," if separator == ";" else ".", []
    for line, cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
        doubts += [(line, cell)] if marks and ("." in cell or "," in cell) else []
    for line, cell in doubts:
        if usual not in cell:
            raise Doubt(
                f"line {line} has {quoted(cell)}, which may have decimals or thousands. Save the "
                "table as xlsx",
                "`--decimal point` or `--decimal comma`",
            )
    return usual if doubts else None


def parse(cell: str, mark: str) -> float | None:
    """The value: NaN if it is missing, and None if it is not a number that float64 holds."""
    if not (found := _NUMBER[mark].fullmatch(cell)):
        return math.nan if cell.lower() in MISSING else None
    value = float(cell.replace(found[1] or " ", "").translate(_AS_FLOAT[mark]))
    return None if math.isinf(value) and "inf" not in cell.lower() else value

"""How programs and people spell numbers, and the lack of a value. The patterns suit RE2 too."""

import re

#: Never a label: what spreadsheets, databases, pandas, Weka and people write for no value.
MISSING = frozenset(
    {
        *("#N/A", "#NA", "#N/A N/A", "#NV", "#N/D", "#N/B", "#Н/Д"),  # noqa: RUF001
        *("#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"),
        *("NULL", "null", "Null", "(null)", "\\N"),
        *("NaN", "nan", "NAN", "-nan", "-NaN", "1.#QNAN", "-1.#IND", "<NA>", "NaT"),
        *("?", "N/A", "n/a", "N/a", "N.A.", "n.a."),
    }
)
#: No value among numbers, but perhaps a label among words: North America, a negative test.
DOUBTFUL = frozenset({"NA", "na", "None", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"})

# Between groups of digits, these can never be a decimal mark.
_GAPS = " '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"


def separators(decimal: str) -> str:
    """The thousands separators that go with a decimal mark."""
    return ("," if decimal == "." else ".") + _GAPS


def plain_number(decimal: str) -> str:
    return f"[-+]?(?:[0-9]+[{decimal}]?[0-9]*|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"


def grouped_number(decimal: str) -> str:
    """Such as 1,234.5, 1.234,5, France's 1 234,5, Switzerland's 1'234.5 and India's 1,23,456."""
    wholes = [f"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in separators(decimal)]
    if decimal == ".":
        wholes.append("[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")
    return f"[-+]?(?:{'|'.join(wholes)})(?:[{decimal}][0-9]*)?"


def ambiguous_number(marks: str) -> str:
    """Such as 1,234, which is a little over one or a little over a thousand."""
    return f"[-+]?[1-9][0-9]{{0,2}}[{marks}][0-9]{{3}}"


NUMBER_WITH = {mark: re.compile(f"{plain_number(mark)}|{grouped_number(mark)}") for mark in ".,"}
GROUPED = re.compile(f"{grouped_number('.')}|{grouped_number(',')}")
ANY_NUMBER = re.compile(f"{plain_number('.,')}|{GROUPED.pattern}")

#: What a spreadsheet writes beside each number of a column that is formatted as money or a share.
SIGNS = "$€£¥₹₩₽₺₪%"


def beside_sign(sign: str) -> str:
    """Such as $5, -$5, ($5) and 5 €. The groups are the rest of the cell."""
    gap = "[ \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]*"
    return f"^(?:([-+(]?)[{sign}]{gap}(.*)|(.*?){gap}[{sign}](\\)?))$"


def without_sign(cell: str, sign: str) -> str:
    return re.sub(beside_sign(sign), r"\1\2\3\4", cell)

"""Which mark a file's numbers have for decimals, and which for thousands."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow.compute as pc

from dtrace._importer import spellings

_AMBIGUOUS = re.compile(spellings.ambiguous_number(".,"))
_DIGIT, _SIGN = re.compile("[0-9]"), re.compile(f"[{spellings.SIGNS}]")


@dataclass(frozen=True)
class Notation:
    """A number such as 1,234 is left unread if its mark is one of the `doubted`.

    `sign` is the currency or percent sign of a column. A number with any other is left unread.
    """

    decimal: str = "."
    doubted: str = ","
    sign: str = ""

    @classmethod
    def stated(cls, decimal: str | None) -> "Notation":
        return cls() if decimal is None else cls(decimal, "")

    def respelled(self, text: Any) -> Any:
        """Of trimmed cells in lower case, the numbers in Arrow's spelling, and null for others."""
        text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
        if self.sign:
            text = self._without_sign(text)
        # Accountants write a negative number as (5) or 5-.
        text = pc.replace_substring_regex(text, r"^\((.+)\)$|^(.+)-$", r"-\1\2")
        for word, digit in (("true", "1"), ("false", "0")):
            text = pc.if_else(pc.equal(text, word), digit, text)
        is_number = _matches(text, spellings.NUMBER_WITH[self.decimal].pattern)
        if self.doubted:
            is_doubted = _matches(text, spellings.ambiguous_number(self.doubted))
            is_number = pc.and_not(is_number, is_doubted)
        text = pc.if_else(is_number, text, None)
        text = pc.replace_substring_regex(text, f"[{spellings.separators(self.decimal)}]", "")
        text = pc.replace_substring(text, ",", ".")
        return pc.binary_join_element_wise(text, "e-2", "") if self.sign == "%" else text

    def _without_sign(self, text: Any) -> Any:
        bare = pc.replace_substring_regex(text, spellings.beside_sign(self.sign), r"\1\2\3\4")
        has_sign = pc.not_equal(bare, text)
        if self.sign == "%":
            # Among percentages, a plain 5 may be 5% or 500%. And the exponent is to be ours.
            return pc.if_else(pc.and_not(has_sign, pc.match_substring(bare, "e")), bare, "")
        # A spreadsheet's accounting format shows zero as a dash.
        return pc.if_else(pc.and_(has_sign, pc.equal(bare, "-")), "0", bare)


def common_sign(cells: Sequence[str]) -> str:
    """The currency or percent sign that most of a column's numbers have, if any."""
    numbers = [cell for cell in cells if _DIGIT.search(cell)]
    counts = Counter(_SIGN.findall("".join(numbers)))
    return next((sign for sign, count in counts.items() if 2 * count > len(numbers)), "")


def evident_marks(cells: Sequence[str]) -> Counter[str]:
    """For each decimal mark, how many cells of a numeric column can be read with no other."""
    readings = [
        [mark for mark, number in spellings.NUMBER_WITH.items() if number.fullmatch(cell)]
        for cell in (signed.strip("()-\N{MINUS SIGN}") for signed in cells)
        if any(map(str.isdigit, cell))
    ]
    # A few dates or addresses may look like numbers, and prove nothing.
    is_numeric = 2 * sum(map(bool, readings)) > len(readings)
    return Counter(marks[0] for marks in readings if is_numeric and len(marks) == 1)


def first_ambiguous(cells: Iterable[str], marks: str) -> str | None:
    return next((cell for cell in cells if _AMBIGUOUS.fullmatch(cell) and cell[-4] in marks), None)


def _matches(text: Any, pattern: str) -> Any:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")

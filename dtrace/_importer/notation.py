"""Which mark a file's numbers have for decimals, and which for thousands."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow.compute as pc

from dtrace._importer import spellings

_AMBIGUOUS = re.compile(spellings.ambiguous_number(".,"))


@dataclass(frozen=True)
class Notation:
    """A number such as 1,234 is left unread if its mark is one of the `doubted`."""

    decimal: str = "."
    doubted: str = ","

    @classmethod
    def stated(cls, decimal: str | None) -> "Notation":
        return cls() if decimal is None else cls(decimal, "")

    def respelled(self, text: Any) -> Any:
        """Of trimmed cells in lower case, the numbers in Arrow's spelling, and null for others."""
        text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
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
        return pc.replace_substring(text, ",", ".")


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

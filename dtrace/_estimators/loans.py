"""Handing out an array, and learning later whether the user wrote to it."""

import weakref
from typing import Any

import google_crc32c
import numpy as np


class Loan:
    """A plain writable array that stands for something which the model holds in another form.

    If `is_copy`, the memory is given up as soon as the user drops the array unchanged.
    """

    def __init__(self, array: np.ndarray, *, is_copy: bool) -> None:
        self.array: np.ndarray | None = array
        self._is_copy = is_copy
        self._checksum = _checksum(array)
        self._lent: Any = lambda: None

    @property
    def is_held(self) -> bool:
        """Whether the user still has the array, or any view of it."""
        return self._lent() is not None

    def lend(self) -> np.ndarray | None:
        """The array, or None if its memory was given up."""
        lent, array = self._lent(), self.array
        if lent is None and array is not None:
            # A view of a view refers to the owner of the memory, unless that is not an array. So
            # with a memoryview between them, all of the user's views keep `lent` alive.
            lent = np.asarray(array.data)
            self._lent = weakref.ref(lent)
            if self._is_copy:
                weakref.finalize(lent, _give_up, weakref.ref(self)).atexit = False
        return lent

    def edited(self) -> np.ndarray | None:
        """The array, if it was written to since the last `accept`."""
        array = self.array
        return None if array is None or _checksum(array) == self._checksum else array

    def accept(self) -> None:
        if self.array is not None:
            self._checksum = _checksum(self.array)


def _give_up(reference: "weakref.ref[Loan]") -> None:
    if (loan := reference()) is not None and loan.edited() is None:
        loan.array = None


def _checksum(array: np.ndarray) -> int:
    return google_crc32c.value(array.ravel("K").view(np.uint8))

"""Objects packed for the workers."""

import pickle
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

_ALIGNMENT = 16


class Pickled:
    """An object pickled once, without copying its arrays.

    The scheduler passes it on unopened, and Dask can see its true size.
    """

    def __init__(self, contents: Any) -> None:
        buffers: list[pickle.PickleBuffer] = []
        self._header = cloudpickle.dumps(contents, protocol=5, buffer_callback=buffers.append)
        self._buffers = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]

    @cached_property
    def contents(self) -> Any:
        return pickle.loads(self._header, buffers=self._buffers)

    @property
    def nbytes(self) -> int:
        return len(self._header) + sum(buffer.nbytes for buffer in self._buffers)

    def __sizeof__(self) -> int:
        return self.nbytes

    def __getstate__(self) -> tuple[bytes, list[np.ndarray]]:
        return self._header, self._buffers

    def __setstate__(self, state: tuple[bytes, list[np.ndarray]]) -> None:
        self._header, buffers = state
        # Buffers arrive packed end to end, and NumPy copies a misaligned array at every product.
        self._buffers = [b.copy() if b.ctypes.data % _ALIGNMENT else b for b in buffers]

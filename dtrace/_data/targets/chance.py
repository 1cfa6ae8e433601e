"""Random numbers that depend on a row's number alone, and so not on chunks or workers."""

import numpy as np


def uniform(index: np.ndarray, seed: int) -> np.ndarray:
    """A number between 0 and 1 for each index, by the SplitMix64 hash."""
    stream = np.uint64(seed * 0xD1342543DE82EF95 % 2**64)
    state = (index.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15) + stream
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    return (state ^ state >> np.uint64(31)) / 2.0**64

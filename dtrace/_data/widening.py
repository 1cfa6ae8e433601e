"""From the narrow types in which features are kept to the float32 in which they are multiplied."""

from typing import Any

import numpy as np

SIGN_AND_LOW_28_BITS = np.int32(-0x70000001)
# float32 has 13 more bits of fraction than float16, and an exponent whose bias is 112 larger.
MORE_FRACTION_BITS, MORE_BIAS = 13, 112


def widened(X: Any) -> Any:
    """Return finite features of one or two bytes as float32, exactly, and others as they are."""
    if X.dtype.itemsize >= 4:
        return X
    if X.dtype != np.float16:
        return X.astype(np.float32)
    # NumPy converts float16 one value at a time. Moving the bits is several times faster.
    bits = X.view(np.int16).astype(np.int32)
    bits <<= MORE_FRACTION_BITS
    bits &= SIGN_AND_LOW_28_BITS
    values = bits.view(np.float32)
    values *= np.float32(2.0**MORE_BIAS)
    return values

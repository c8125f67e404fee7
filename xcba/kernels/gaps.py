"""Mark a block's gaps."""

import numpy as np

from xcba.arrays import Array
from xcba.kernels.jit import kernel


@kernel()
def mark(values: Array, nodata: np.float32, nan: np.float32, zero: np.float32) -> None:
    """Turn a float32 value into NaN, in place. `zero` is -0.0, which changes no number.

    Given an `if`, or these two as constants, LLVM makes a masked store, which is ten times slower.
    """
    for i in range(len(values)):
        values[i] += nan if values[i] == nodata else zero

"""The scan for cells whose id falls under a bound."""

import numpy as np

from xcba.core import Array
from xcba.core.cells import scramble
from xcba.core.kernels.jit import kernel

_scramble = kernel(inner=True)(scramble)


@kernel()
def below(row_keys: Array, column_keys: Array, valid: Array, bound: int, out: Array) -> int:
    """Write the flat indices of valid cells with an id up to `bound`, and return their number."""
    width = len(column_keys)
    hit = np.empty(width, np.bool_)
    count = 0
    for row in range(len(row_keys)):
        key, flags = row_keys[row], valid[row * width : (row + 1) * width]
        hits = 0
        for i in range(width):
            hit[i] = flags[i] & (_scramble(key + column_keys[i]) <= bound)
            hits += hit[i]
        for i in range(width if hits else 0):
            out[count] = row * width + i
            count += hit[i]
    return count

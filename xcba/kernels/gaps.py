"""Mark a block's gaps."""

import numpy as np

from xcba.arrays import Array
from xcba.kernels.jit import kernel


@kernel()
def mark(values: Array, nodata: np.float32) -> None:
    """Turn a float32 value into NaN, in place."""
    for i in range(len(values)):
        # Adding -0.0 changes no number. An `if` would be a masked store, which is ten times slower.
        values[i] += np.float32(np.nan) if values[i] == nodata else np.float32(-0.0)

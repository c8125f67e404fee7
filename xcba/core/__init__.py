"""The mathematics, on plain arrays. Tables of cells are laid out as (layers, cells)."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache

from xcba.errors import warn
from xcba.kernels.simd import LANES


class _Cache(FunctionCache):
    """Numba's cache, but a full disk does not fail the call that was compiled."""

    def save_overload(self, sig: object, data: object) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            # The index is written first, and may now point to an older release's code.
            with suppress(OSError):
                self.flush()
            warn(
                f"Could not keep compiled code in {self.cache_path}: {error.strerror}. Each "
                "process compiles it again. Make room, or set NUMBA_CACHE_DIR to another folder."
            )


def kernel(*, fastmath: bool = False, inner: bool = False) -> Callable[[Callable], Any]:
    """Compile without the GIL, and cache on disk.

    Kernels that may meet a NaN must leave ``fastmath`` off. An ``inner`` kernel is called by
    other kernels only, and is cached as part of them. Pass it ``np.int64(0)`` for 0, or
    Numba compiles it once more for the literal.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
        "no_cfunc_wrapper": True,
    }
    if inner:
        options |= {"no_cpython_wrapper": True, "forceinline": True}

    def compile_(function: Callable) -> Any:
        if inner:
            return njit(**options)(function)
        # The name decides the cache's file. Numba's key omits the width, so under
        # NUMBA_CPU_NAME=generic unlike machines would load each other's kernels.
        function.__qualname__ += f"_{LANES}_lanes"
        compiled = njit(**options)(function)
        try:
            compiled._cache = _Cache(function)
        except RuntimeError:
            warn(
                "Found no writable folder for compiled code, so each process compiles it again. "
                "Set NUMBA_CACHE_DIR to a writable folder."
            )
        return compiled

    return compile_

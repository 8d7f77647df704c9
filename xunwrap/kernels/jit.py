"""The one way in which kernels are compiled.

Kernels are serial and release the GIL, since dask owns all parallelism. Numba's cache misses
edits to a callee in another file, so after changing an `inline` helper that other files use,
delete the `__pycache__` folders. Installing another release renews every file, and so the cache.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

# LLVM's fast-math flags without `nnan` and `ninf`, since NaN marks no-data.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile `function` on its first call, and cache it on disk if some folder is writable."""
    compiled = _compile(function, nogil=True)
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(F, compiled)


def inline(function: F) -> F:
    """Compile a small helper that LLVM folds into the kernels that call it."""
    return cast(F, _compile(function, forceinline=True, no_cpython_wrapper=True))

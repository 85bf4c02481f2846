"""Compiling the hot loops. Importing a module with kernels compiles them, or loads the cache."""

import hashlib
from collections.abc import Callable
from numbers import Number
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be taken in any order, which the error bounds allow. NaN must still spread.
_ANY_ORDER = ("reassoc", "contract", "nsz")


def kernel(
    signature: str, *, trusted: bool = False, allocates: bool = False
) -> Callable[[Function], Function]:
    """A loop that runs without the GIL. An untrusted one may also assume that all is finite."""

    def compile(function: Function) -> Function:
        options: dict[str, Any] = {
            "nogil": True,
            "error_model": "numpy",
            "fastmath": set(_ANY_ORDER) if trusted else True,
            "_nrt": allocates,  # counting references to each view would cost more than the loop
        }
        # Numba renews a cached kernel only when its own file changes, but the name is in the key.
        function.__qualname__ += "_" + _digest(function, signature, trusted, allocates, _ANY_ORDER)
        try:
            return cast(Function, numba.njit(signature, cache=True, **options)(function))
        except RuntimeError:  # there is no folder to write the cache to
            return cast(Function, numba.njit(signature, **options)(function))

    return compile


def _digest(function: Callable[..., Any], *options: object) -> str:
    """Of its code, and of the constants and kernels that are compiled into it."""
    code = function.__code__
    used = [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    constants = [value for value in used if isinstance(value, Number | tuple)]
    kernels = [value.py_func.__qualname__ for value in used if is_jitted(value)]
    literals = [value for value in code.co_consts if isinstance(value, Number | tuple)]
    parts = code.co_code, code.co_names, literals, constants, kernels, options
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]

"""Compiling the hot loops. Importing a module with kernels compiles them, or loads the cache."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from numbers import Number
from pickle import UnpicklingError
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin

import numba
import numpy as np
from numba.extending import is_jitted

from stairverify.model.shapes import OUT, READ_ONLY

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be taken in any order, which the error bounds allow. NaN must still spread.
_ANY_ORDER = ("reassoc", "contract", "nsz")
_caching = True


def kernel(
    *, trusted: bool = False, allocates: bool = False, inline: bool = False
) -> Callable[[Function], Function]:
    """A loop that runs without the GIL, typed by its annotations.

    An untrusted one may also assume that all is finite.
    """

    def compile(function: Function) -> Function:
        global _caching
        hints = [hint for name, hint in function.__annotations__.items() if name != "return"]
        signature = tuple(map(_numba_type, hints))
        options: dict[str, Any] = {
            "nogil": True,
            "forceinline": inline,
            "error_model": "numpy",
            "fastmath": set(_ANY_ORDER) if trusted else True,
            "_nrt": allocates,  # counting references to each view would cost more than the loop
        }
        # Numba renews a cached kernel only when its own file changes, but the name is in the key.
        fields = [getattr(each, "fields", None) for each in signature]
        described = signature, fields, trusted, allocates, inline, _ANY_ORDER
        function.__qualname__ += "_" + _digest(function, *described)
        if _caching:
            # There may be no folder for the cache, no room in it, or a damaged file.
            with suppress(EOFError, OSError, RuntimeError, UnpicklingError):
                return cast(Function, numba.njit([signature], cache=True, **options)(function))
        _caching = False
        return cast(Function, numba.njit([signature], **options)(function))

    return compile


def _numba_type(hint: Any, writable: bool = False) -> Any:
    base, *notes = get_args(hint) if get_origin(hint) is Annotated else (hint,)
    writable |= OUT in notes
    if get_origin(base) is tuple:
        return numba.types.Tuple([_numba_type(each) for each in get_args(base)])
    if hasattr(base, "_fields"):
        writable |= base not in READ_ONLY
        fields = [_numba_type(each, writable) for each in base.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, base)
    element = numba.from_dtype(np.dtype(notes[0] if notes else base))
    if base in (bool, float, int):
        return element
    return numba.types.Array(element, notes[1].count(",") + 1, "C", readonly=not writable)


def _digest(function: Callable[..., Any], *options: object) -> str:
    """Of its code, and of the constants and kernels that are compiled into it."""
    code = function.__code__
    used = [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    constants = [value for value in used if isinstance(value, Number | tuple)]
    kernels = [value.py_func.__qualname__ for value in used if is_jitted(value)]
    literals = [value for value in code.co_consts if isinstance(value, Number | tuple)]
    parts = code.co_code, code.co_names, literals, constants, kernels, options
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]

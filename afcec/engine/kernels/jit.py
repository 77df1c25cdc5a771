"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they need no reference counts (`_nrt`), whose atomic updates would
# cost more than the arithmetic of a small cluster.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    try:
        return cast(Function, numba.njit(nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Nowhere to write a cache, so every process compiles for itself.
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def _helper(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS | options)(function)
    # numba would compile a separate copy for a literal argument such as 0, at a second apiece.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: resolve(tuple(map(numba.types.unliteral, args)), kws)
    return cast(Function, dispatcher)


def inner(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _helper(function)


def inline(function: Function) -> Function:
    """The same for a small function in a hot loop, which is copied into its callers."""
    return _helper(function, forceinline=True)


def reordered(function: Function) -> Function:
    """The same, but its sums may be added in any order, which lets them be vectorised."""
    return _helper(function, forceinline=True, fastmath={"contract", "reassoc"})


def pasted(function: Function) -> Function:
    """The same for a function with one caller. Compiling it apart would compile its callees once more."""
    return _helper(function, inline="always")

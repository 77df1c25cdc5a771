"""A large helper that several kernels call, compiled once and found by its name.

numba would give each kernel a copy of its own, and spend a second on each.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.extending import intrinsic

from afcec.engine.kernels.jit import IS_ENABLED, Function, kernel


class Linked(NamedTuple):
    """What kernels call, with a tuple of the arguments, and the decorator for those that do."""

    call: Callable[[tuple[Any, ...]], float]
    kernel: Callable[[Function], Function]


def linked(function: Callable[..., float], *examples: Any) -> Linked:
    """Compile a function for arguments of the same types as the examples."""
    types, symbol = tuple(map(numba.typeof, examples)), f"{function.__module__}.{function.__name__}"
    compiled: Any = kernel(function, no_cpython_wrapper=True)

    @cache
    def provide() -> None:
        compiled.compile(numba.float64(*types))
        result = compiled.overloads[types]
        binding.add_symbol(symbol, result.library.get_pointer_to_function(result.fndesc.mangled_name))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = context.call_conv.get_function_type(numba.float64, types)
        callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
        arguments = cgutils.unpack_tuple(builder, values[0])
        return context.call_conv.call_function(builder, callee, numba.float64, types, arguments)[1]

    def call(typer: Any, arguments: Any) -> Any:
        return numba.float64(numba.types.Tuple(types)), generate

    def calling_kernel(caller: Function) -> Function:
        dispatcher: Any = kernel(caller)
        if IS_ENABLED:  # The name must be known before a caller is compiled, or loaded from the cache.
            build = dispatcher.compile
            dispatcher.compile = lambda signature: provide() or build(signature)
        return dispatcher  # type: ignore[no-any-return]

    return Linked(intrinsic(call), calling_kernel)

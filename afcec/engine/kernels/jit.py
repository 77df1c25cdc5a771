"""How kernels are compiled, and linked to one another."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.core.compiler import Compiler
from numba.extending import intrinsic

from afcec.engine.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they need no reference counts (`_nrt`), whose atomic updates would
# cost more than the arithmetic of a small cluster.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}


# With NUMBA_DISABLE_JIT=1 the kernels cannot run, so every fit takes the general path.
IS_ENABLED = not numba.config.DISABLE_JIT


class _HelperCompiler(Compiler):  # type: ignore[misc]
    """Leaves a helper unoptimised, since each kernel that calls it optimises its own copy."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.state.targetctx.codegen().create_library(function.__qualname__)
        self.state.library._optimize_final_module = lambda: None
        return super().compile_extra(function)


def kernel(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    if not IS_ENABLED:
        return function
    dispatcher = numba.njit(nogil=True, **_OPTIONS | options)(function)
    with suppress(RuntimeError):  # With nowhere to write a cache, every process compiles for itself.
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def _helper(function: Function, **options: Any) -> Function:
    if not IS_ENABLED:
        return function
    dispatcher = numba.njit(no_cpython_wrapper=True, pipeline_class=_HelperCompiler, **_OPTIONS | options)(
        function
    )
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


class Linked(NamedTuple):
    """What kernels call, with a tuple of the arguments, and the decorator for those that do."""

    call: Callable[[tuple[Any, ...]], float]
    kernel: Callable[[Function], Function]


def linked(function: Callable[..., float], *examples: Any) -> Linked:
    """Compile a large helper once, for arguments of the same types as the examples, to be found by its name.

    numba would give each kernel that calls it a copy of its own, and spend a second on each.
    """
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

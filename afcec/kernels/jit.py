"""How kernels are compiled, linked to one another, and cached on disk safely against upgrades and damage."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple, TypeVar, cast

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler import Compiler
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they need no reference counts (`_nrt`), whose atomic updates would
# cost more than the arithmetic of a small cluster.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}


# With NUMBA_DISABLE_JIT=1 the kernels cannot run, so every fit takes the general path.
IS_ENABLED = not numba.config.DISABLE_JIT


@cache
def _source_digest() -> bytes:
    """A hash of every file in this folder. Kernels take no code and no number from outside it."""
    sources = sorted((file for file in files(__package__).iterdir() if file.is_file()), key=str)
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


def _checksum(payload: bytes) -> bytes:
    return hashlib.sha256(_source_digest() + payload).digest()


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A file that is damaged, or was compiled from other sources, counts as missing."""

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # Unpickling damaged bytes can raise anything.
            return {}

    def _save_data(self, name: str, data: Any) -> None:
        payload = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(_checksum(payload) + payload)

    def _load_data(self, name: str) -> Any:
        with open(self._data_path(name), "rb") as file:
            checksum, payload = file.read(len(_source_digest())), file.read()
        return pickle.loads(payload) if checksum == _checksum(payload) else None


class KernelCache(FunctionCache):  # type: ignore[misc]
    """By itself, numba notices a change only in a kernel's own file."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, _source_digest())

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # numba would load all its compilers first, which takes longer than a small fit.
        try:
            return self._load_overload(signature, target_context) or _explain_wait()
        except (AttributeError, OSError):
            return super().load_overload(signature, target_context) or _explain_wait()


@cache
def _explain_wait() -> Any:
    text = "afcec: Compiling the engine. This happens only once, and takes from five to twenty seconds."
    logging.getLogger("afcec").warning(text)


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
    """Compile a small helper of a hot loop, which is copied into its callers."""
    return _helper(function, forceinline=True)


def reordered(function: Function) -> Function:
    """Compile an inline helper whose sums may be added in any order, which lets them be vectorised."""
    return _helper(function, forceinline=True, fastmath={"contract", "reassoc"})


def pasted(function: Function) -> Function:
    """Compile a helper into its one caller. Compiling it apart would compile its callees once more."""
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

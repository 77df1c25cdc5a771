"""numba's cache on disk, made safe against upgrades and damage."""

import hashlib
import pickle
from functools import cache
from importlib.resources import files
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


@cache
def _source_digest() -> bytes:
    """Of every file in this folder. Kernels take no code and no number from outside it."""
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
            return self._load_overload(signature, target_context)
        except (AttributeError, OSError):
            return super().load_overload(signature, target_context)

"""Numba's cache, in the package's own folder.

By itself Numba passes over a folder that it cannot write to, even one that has the kernels, and
takes a kernel for stale when a copy changes the date of its file.
"""

from collections.abc import Callable
from typing import Any, ClassVar

from numba.core.caching import CompileResultCacheImpl, FunctionCache

from .folder import cache_folder, is_writable, source_digest


class _Locator:
    """What Numba asks of a place for its files."""

    @classmethod
    def from_function(cls, function: Callable, path: str) -> "_Locator":
        return cls()

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def ensure_cache_path(self) -> None:
        """Do nothing, for `save_overload` has made the folder."""

    def get_source_stamp(self) -> str:
        return source_digest()

    def get_disambiguator(self) -> str:
        """Return a constant, for a kernel's name is enough."""
        return "0"


class _Files(CompileResultCacheImpl):
    _locator_classes: ClassVar[list[type]] = [_Locator]


class KernelCache(FunctionCache):
    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        # Two processes that store one kernel for different types at once can swap their files.
        return found if found is not None and found.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if is_writable(cache_folder()):
            super().save_overload(signature, compiled)

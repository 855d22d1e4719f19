"""Compiles kernels, and decides how many threads one may use.

Numba aborts the process if its OpenMP pool is used after a fork, or its work queue from two
threads. So every kernel also has a serial form, which touches no pool and serves in those cases.
"""

import functools
import multiprocessing
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch
from numba.core import event

from . import health, waiting
from .cache import KernelCache
from .folder import cache_folder

# Under this many elements, waking threads costs more than it saves.
_LEAST_PARALLEL = 40_000
_PROCESS = os.getpid()
_launching = threading.Lock()
_KERNELS: dict[tuple[str, str], Any] = {}
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _cached(function: Callable, **options: Any) -> Any:
    compiled = numba.njit(function, **_OPTIONS, **options)
    compiled._cache = KernelCache(function)
    _KERNELS[function.__module__, function.__name__] = compiled
    return compiled


# Kernels allocate nothing, and counting references to array views would take most of their time.
kernel = functools.partial(_cached, _nrt=False)
parallel = functools.partial(_cached, parallel=True)
# Called only from kernels, and compiled into them.
leaf = numba.njit(_nrt=False, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


class _Gate(event.Listener):
    """Numba tells it of each compilation, once the cache has been searched in vain."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith(f"{__package__}."):
            waiting.before_compiling()

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Gate())


def compile_threaded_forms() -> None:
    """Of all that have run, for a machine that may have more cores than this one."""
    for (module, name), serial in list(_KERNELS.items()):
        if (threaded := _KERNELS.get((module, f"{name}_threaded"))) is not None:
            for signature in serial.signatures:
                threaded.compile(signature[1:])


def thread_count(size: int) -> int:
    """How many threads to use on `size` elements: never more than torch does."""
    threads = torch.get_num_threads()
    if threads == 1 or size < _LEAST_PARALLEL or os.getpid() != _PROCESS:
        return 1
    return min(threads, _pool_size())


def run_kernel(serial: Callable, threaded: Callable, threads: int, *arguments: Any) -> None:
    """Run `serial(part, parts, arguments)` for every part, one to a thread."""
    if (fault := health.fault()) is not None:
        raise health.KernelError(fault)
    try:
        _launch(serial, threaded, threads, arguments)
    except (MemoryError, waiting.NotCompiledError):
        raise
    except Exception as error:
        # A kernel raises nothing itself, so it is the compiler or its cache.
        cause = (
            f"a Numba kernel failed to load ({type(error).__name__}: {str(error)[:100]}), so "
            f"delete its cache in {cache_folder()} or set NUMBA_CACHE_DIR"
        )
        health.give_up(cause)
        raise health.KernelError(cause) from error


def _launch(serial: Callable, threaded: Callable, threads: int, arguments: tuple) -> None:
    if threads == 1:
        serial(0, 1, arguments)
    elif threads == _pool_size():
        threaded(threads, arguments)
    else:
        usual = numba.get_num_threads()
        numba.set_num_threads(threads)
        try:
            threaded(threads, arguments)
        finally:
            numba.set_num_threads(usual)


@functools.cache
def _pool_size() -> int:
    with _launching:
        threads = torch.get_num_threads()
        start_method = multiprocessing.get_start_method(allow_none=True)
        numba.get_num_threads()
        if start_method is None:  # By asking for it, Numba has fixed it for good.
            multiprocessing.set_start_method(None, force=True)
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)  # Starting Numba's pool resets OpenMP's count.
    return 1 if numba.threading_layer() == "workqueue" else numba.config.NUMBA_NUM_THREADS

"""Compiles kernels, and decides how many threads one may use.

Numba aborts the process if its OpenMP pool is used after a fork, or its work queue from two
threads. So every kernel also has a serial form, which touches no pool and serves in those cases.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

# Under this many elements, waking threads costs more than it saves.
_LEAST_PARALLEL = 40_000
_PROCESS = os.getpid()
_launching = threading.Lock()


def kernel(function: Callable | None = None, **options: Any) -> Any:
    """`numba.njit`, cached on disk where that can be written. NaN and infinity stay meaningful."""
    if function is None:
        return functools.partial(kernel, **options)
    fastmath = {"reassoc", "contract", "arcp", "nsz"}
    options.update(nogil=True, error_model="numpy", fastmath=fastmath)
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


# For code that allocates nothing. Counting references to array views would take most of its time.
leaf = kernel(_nrt=False, forceinline=True)


def spread(serial: Callable, parallel: Callable, size: int, *arguments: Any) -> None:
    """Run `serial(part, parts, *arguments)` for every part, on at most torch's thread count."""
    threads = torch.get_num_threads()
    if threads > 1 and size >= _LEAST_PARALLEL and os.getpid() == _PROCESS:
        threads = min(threads, _pool_size())
    else:
        threads = 1
    if threads == 1:
        serial(0, 1, *arguments)
    elif (usual := numba.get_num_threads()) == threads:
        parallel(threads, *arguments)
    else:
        numba.set_num_threads(threads)
        try:
            parallel(threads, *arguments)
        finally:
            numba.set_num_threads(usual)


@functools.cache
def _pool_size() -> int:
    with _launching:
        threads = torch.get_num_threads()
        numba.get_num_threads()
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)  # Starting Numba's pool resets OpenMP's count.
    return 1 if numba.threading_layer() == "workqueue" else numba.config.NUMBA_NUM_THREADS

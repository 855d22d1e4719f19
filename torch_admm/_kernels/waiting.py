"""Decides when the kernels are worth compiling.

Kernels that are cached on disk are used at once. Compiling takes seconds, so plain torch does the
work until a job, with all that the process has done before it, would have repaid them. Work is
counted and never timed, so a script takes the same path on a busy machine as on an idle one.
"""

import os
import sys
from pathlib import Path

import torch

from .health import KernelError

# In values of y times steps. On this much TV, about 4000 steps at 512², the kernels save the ten
# seconds or so that compiling takes. `scripts/benchmark_speed.py` measures both.
WORTH_COMPILING = 2e9
# A step's calls from Python cost as much as this many values.
STEP_OVERHEAD = 20_000

_done = 0.0
_allowed = _missed = _announced = False


class NotCompiledError(KernelError):
    """A kernel is not in the cache, and not yet worth compiling."""


def allow() -> None:
    global _allowed
    _allowed = True


def expect(work: float) -> None:
    """This much work is about to begin."""
    if _done + work >= WORTH_COMPILING:
        allow()


def count(work: float) -> None:
    """Plain torch has done this much work."""
    global _done
    _done += work
    expect(0)


def may_compile() -> bool:
    # Changing over in mid-run would change the last bits of a result.
    return _allowed or torch.are_deterministic_algorithms_enabled()


def is_put_off() -> bool:
    """Whether a kernel was found missing, and has to wait."""
    return _missed and not may_compile()


def worth_trying() -> bool:
    """Importing Numba only to find nothing would take longer than a small job does."""
    return may_compile() or (not _missed and ("numba" in sys.modules or _may_be_cached()))


def before_compiling() -> None:
    global _missed, _announced
    if not may_compile():
        _missed = True
        raise NotCompiledError
    if not _announced and sys.stderr is not None and sys.stderr.isatty():
        print(
            "torch_admm: compiling CPU kernels for 5 to 30 s; they are then cached", file=sys.stderr
        )
    _announced = True


def _may_be_cached() -> bool:
    """Looks for Numba's index files, in the places where it keeps them."""
    here = Path(__file__).parent
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return any(Path(chosen).glob(f"{here.name}_*/*.nbi"))
    # Beside a package that cannot be written to, they go to a folder that only Numba knows.
    return any(here.glob("__pycache__/*.nbi")) or not os.access(here, os.W_OK)

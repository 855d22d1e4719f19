"""Decides when the kernels are worth compiling.

Kernels that are cached on disk are used at once. Compiling takes seconds, so plain torch does the
work until a job, with all that this and earlier processes have done before it, would have repaid
them. Work is counted and never timed, so that a busy machine decides as an idle one does.
"""

import logging
import sys

import torch

from . import ledger
from .folder import may_hold_kernels
from .health import KernelError

# In values of y times steps. On this much TV, about 4000 steps at 512², the kernels save the ten
# seconds or so that compiling takes. `scripts/benchmarks/speed.py` measures both.
WORTH_COMPILING = 2e9
# A step's calls from Python cost as much as this many values.
STEP_OVERHEAD = 20_000
# The ledger counts in this share of `WORTH_COMPILING`, which is about ten milliseconds.
_UNIT = 1 / 1000

_done = 0.0
# Whether this process's own work repays compiling, and whether that in the ledger does.
_allowed = _owed = False
_missed = _announced = False


class NotCompiledError(KernelError):
    """A kernel is not in the cache, and not yet worth compiling."""


def allow() -> None:
    global _allowed
    _allowed = True


def expect(work: float) -> None:
    """Note that this much work is about to begin."""
    global _owed
    if _done + work >= WORTH_COMPILING:
        allow()
    if not _allowed:
        _owed = ledger.balance() + _in_units(work) >= 1 / _UNIT


def count(work: float) -> None:
    """Note that plain torch has done this much work."""
    global _done
    if not _done:
        logging.getLogger("torch_admm").info(
            "running in plain torch until the CPU kernels would repay compiling; "
            "`torch-admm compile` compiles them now"
        )
    units, _done = _in_units(_done + work) - _in_units(_done), _done + work
    if units:
        ledger.add(units)
        expect(0)


def may_compile() -> bool:
    return _owed or _need_not_ask()


def is_put_off() -> bool:
    """Tell whether a kernel was found missing, and has to wait."""
    return _missed and not may_compile()


def worth_trying() -> bool:
    """Tell whether to import Numba, which takes longer than a small job if it finds nothing."""
    return may_compile() or (not _missed and ("numba" in sys.modules or may_hold_kernels()))


def before_compiling() -> None:
    """Spend the ledger, so that the next kind of kernel has to earn its place anew."""
    global _owed, _missed, _announced
    spent = may_compile() and not _announced and ledger.spend()
    if not (spent or _need_not_ask()):
        _owed, _missed = False, True
        raise NotCompiledError
    if spent:
        allow()
    if not _announced and sys.stderr is not None and sys.stderr.isatty():
        print(
            "torch_admm: compiling CPU kernels for 5 to 30 s; they are then cached", file=sys.stderr
        )
    _announced = True


def _need_not_ask() -> bool:
    # Changing over in mid-run would change the last bits of a result.
    return _allowed or torch.are_deterministic_algorithms_enabled()


def _in_units(work: float) -> int:
    return int(work / (_UNIT * WORTH_COMPILING))

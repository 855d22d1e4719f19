"""Pickles name the private module that defined each object. These stand in for those that moved."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType

# The modules that have moved since, with the exports that each defined.
_MOVED = {
    "_checks": ("ConvergenceWarning",),
    "_deconvolve": ("deconvolve",),
    "_logger": ("TensorBoardLogger",),
    "_restoring": (),
    "_restoring.report": ("Report",),
    "_streaming": (),
    "_streaming.deconvolve": ("deconvolve",),
    "_saving": ("load", "save"),
    "_solution": ("History", "Progress", "Solution", "State"),
    "_stopping": ("GCV", "Discrepancy", "Fixed", "Tolerance"),
}


def register() -> None:
    for former, names in _MOVED.items():
        module = ModuleType(f"{__package__}.{former}")
        vars(module)["__getattr__"] = _lookup(names)
        sys.modules[module.__name__] = module


def _lookup(names: tuple[str, ...]) -> Callable[[str], object]:
    def find(name: str) -> object:
        if name not in names:
            raise AttributeError(name)
        return getattr(importlib.import_module(str(__package__)), name)

    return find

"""Everything that lets what an earlier release stored open in this one."""

import copy
import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# A pickle names the module of each class. These modules have moved, with the exports listed.
_MOVED = {
    "_checks": ("ConvergenceWarning",),
    "_deconvolve": ("deconvolve",),
    "_logger": ("TensorBoardLogger",),
    "_restoring": (),
    "_restoring.report": ("Report",),
    "_saving": ("load", "save"),
    "_solution": ("History", "Progress", "Solution", "State"),
    "_stopping": ("GCV", "Discrepancy", "Fixed", "Tolerance"),
    "_streaming": (),
    "_streaming.deconvolve": ("deconvolve",),
}
# The attributes that older pickles of each class lack.
_ADDED_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "ADMM": {"noise": None, "implicit": False},
    "Blur": {"extent": None, "sensor": None},
    "Downsample": {"size": None},
    "FourierSampling": {"dims": None},
    "LinearOperator": {"domain": None, "_opaque": {}, "normal_function": None},
    "Matrix": {"domain": None},
    "NetworkPrior": {"dimensions": 2, "channels": None},
    "TotalVariation": {"boundary": None},
}
# That of `ADMM`. What a stored layer learned builds on how it ran, so it keeps its version. In 1,
# a noise level that b did not show was 2% of its contrast. Before 3, TV always wrapped round.
# Before 4, conjugate gradients on complex128 had the tolerance of float32.
ESTIMATES_ANY_NOISE, FREES_EDGES, COMPLEX_DOUBLES = 2, 3, 4
LAYER_VERSION = 4
# The settings that older training checkpoints lack.
ADDED_TRAINING_SETTINGS = {"operators": None, "bands": None, "blurred": False}
# Release 1.0.0 trained on these files alone, so a run that it began must go on without others.
FIRST_TRAINING_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy")


def register_moved_modules() -> None:
    for former, names in _MOVED.items():
        module = ModuleType(f"torch_admm.{former}")
        vars(module)["__getattr__"] = _lookup(names)
        sys.modules[module.__name__] = module


def _lookup(names: tuple[str, ...]) -> Callable[[str], object]:
    def find(name: str) -> object:
        if name not in names:
            raise AttributeError(name)
        return getattr(importlib.import_module("torch_admm"), name)

    return find


def complete_unpickled(module: Any) -> None:
    """Give a module the attributes that were added to its class after it was pickled."""
    for kind in type(module).__mro__:
        if kind.__module__.startswith("torch_admm."):
            for name, default in _ADDED_ATTRIBUTES.get(kind.__name__, {}).items():
                if not hasattr(module, name):
                    setattr(module, name, copy.copy(default))
            if kind.__name__ == "ImagePrior":
                module._buffers.setdefault("smooth_start", None)


def adopt_stored_start(prior: Any, state_dict: dict[str, Any], prefix: str) -> None:
    """Make a network start as the one did whose weights it is about to load.

    Up to release 1.1.0 a network started from Aᵀb under any operator but a convolution. The empty
    buffer `smooth_start` marks one that was trained with the better start, by being there at all.
    """
    weights = [name for name in prior.state_dict() if name != "smooth_start"]
    if (mark := state_dict.get(f"{prefix}smooth_start")) is not None:
        state_dict[f"{prefix}smooth_start"] = mark.new_empty(0)
        prior.smooth_start = next(prior.parameters(), mark).new_empty(0)
    elif not weights or any(f"{prefix}{name}" in state_dict for name in weights):
        prior.smooth_start = None
    elif prior.smooth_start is not None:  # These are the weights of some other part of a model.
        state_dict[f"{prefix}smooth_start"] = prior.smooth_start


def numpy_scalars() -> list[Any]:
    """List what unpickles a NumPy float, which release 1.0.0 saved as it was."""
    import numpy as np

    return [np.float64(0).__reduce__()[0], np.dtype, np.dtypes.Float64DType]

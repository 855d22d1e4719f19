"""ADMM for linear inverse problems as a PyTorch layer, with no regularisation weight to tune."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "1.0.0"

if TYPE_CHECKING:
    from . import psf as psf
    from ._checks import ConvergenceWarning as ConvergenceWarning
    from ._deconvolve import deconvolve as deconvolve
    from ._files import Picture as Picture
    from ._files import read_image as read_image
    from ._files import read_psf as read_psf
    from ._files import write_image as write_image
    from ._layer import ADMM as ADMM
    from ._logger import TensorBoardLogger as TensorBoardLogger
    from ._operators import Blur as Blur
    from ._operators import Downsample as Downsample
    from ._operators import Identity as Identity
    from ._operators import LinearOperator as LinearOperator
    from ._operators import Mask as Mask
    from ._operators import Matrix as Matrix
    from ._operators import check_adjoint as check_adjoint
    from ._priors import Framelet as Framelet
    from ._priors import Prior as Prior
    from ._priors import Sparsity as Sparsity
    from ._priors import TotalVariation as TotalVariation
    from ._saving import load as load
    from ._saving import save as save
    from ._solution import Progress as Progress
    from ._solution import Solution as Solution
    from ._stopping import GCV as GCV
    from ._stopping import Discrepancy as Discrepancy
    from ._stopping import Fixed as Fixed
    from ._stopping import Tolerance as Tolerance
    from ._systems import ConjugateGradient as ConjugateGradient

# Names load on first use, so that `torch-admm --help` does not wait for torch.
_EXPORTS = {
    "_checks": ["ConvergenceWarning"],
    "_deconvolve": ["deconvolve"],
    "_files": ["Picture", "read_image", "read_psf", "write_image"],
    "_layer": ["ADMM"],
    "_logger": ["TensorBoardLogger"],
    "_operators": [
        "Blur",
        "Downsample",
        "Identity",
        "LinearOperator",
        "Mask",
        "Matrix",
        "check_adjoint",
    ],
    "_priors": ["Framelet", "Prior", "Sparsity", "TotalVariation"],
    "_saving": ["load", "save"],
    "_solution": ["Progress", "Solution"],
    "_stopping": ["Discrepancy", "Fixed", "GCV", "Tolerance"],
    "_systems": ["ConjugateGradient"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted([*_HOMES, "psf"])

    def __getattr__(name: str) -> object:
        if name == "psf":
            return _import_module(".psf", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

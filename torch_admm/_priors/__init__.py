"""Priors: a transform W with a convex function f."""

from .adaptive import AdaptivePrior, Step
from .base import Prior
from .colour_framelet import ColourFramelet
from .denoiser import Denoiser
from .framelet import Framelet
from .general import GeneralPrior
from .network import NetworkPrior
from .plug_and_play import PlugAndPlay
from .sparsity import Sparsity
from .split import Split
from .total_variation import TotalVariation

__all__ = [
    "AdaptivePrior",
    "ColourFramelet",
    "Denoiser",
    "Framelet",
    "GeneralPrior",
    "NetworkPrior",
    "PlugAndPlay",
    "Prior",
    "Sparsity",
    "Split",
    "Step",
    "TotalVariation",
]

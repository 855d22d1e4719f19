"""Priors: a transform W with a convex function f."""

from .base import Prior
from .framelet import Framelet
from .plug_and_play import PlugAndPlay
from .sparsity import Sparsity
from .split import Split
from .total_variation import TotalVariation

__all__ = ["Framelet", "PlugAndPlay", "Prior", "Sparsity", "Split", "TotalVariation"]

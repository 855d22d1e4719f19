"""Losses that need only measurements.

Each is called as `loss(model, b, operator, sigma=...)`. Start with `SelfSupervised`.
"""

from ._equivariance import Equivariance
from ._risk import SURE, Recorrupted
from ._self_supervised import SelfSupervised

__all__ = ["SURE", "Equivariance", "Recorrupted", "SelfSupervised"]

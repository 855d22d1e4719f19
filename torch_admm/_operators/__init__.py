"""Operators: the A of Ax = b."""

from .base import Composition, Operator
from .blur import Blur, Identity
from .downsample import Downsample
from .fourier_sampling import FourierSampling
from .function import LinearOperator, check_adjoint
from .mask import Mask
from .matrix import Matrix
from .stack import Stack
from .varying_blur import VaryingBlur

__all__ = [
    "Blur",
    "Composition",
    "Downsample",
    "FourierSampling",
    "Identity",
    "LinearOperator",
    "Mask",
    "Matrix",
    "Operator",
    "Stack",
    "VaryingBlur",
    "check_adjoint",
]

"""Operators: the A of Ax = b."""

from .base import Composition as Composition
from .base import Operator as Operator
from .base import Properties as Properties
from .base import Structure as Structure
from .blur import Blur as Blur
from .blur import Identity as Identity
from .downsample import Downsample as Downsample
from .fourier_sampling import FourierSampling as FourierSampling
from .function import LinearOperator as LinearOperator
from .function import check_adjoint as check_adjoint
from .mask import Mask as Mask
from .matrix import Matrix as Matrix
from .non_uniform_fourier import NonUniformFourier as NonUniformFourier
from .radon import Radon as Radon
from .stack import Stack as Stack
from .varying_blur import VaryingBlur as VaryingBlur

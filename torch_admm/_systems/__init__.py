"""Solvers of the x-update, (ρ₁AᵀA + ρ₂WᵀW)x = Aᵀh + q. Each operator picks its own."""

from .aliased import AliasedBorderSystem, AliasedSystem
from .base import Solve, System
from .border import BorderSystem
from .cg import ConjugateGradient
from .general import Diagonalisation, GeneralSystem
from .periodic import PeriodicSystem
from .sampled import SampledSystem
from .stacked import StackedBorderSystem, StackedSystem

__all__ = [
    "AliasedBorderSystem",
    "AliasedSystem",
    "BorderSystem",
    "ConjugateGradient",
    "Diagonalisation",
    "GeneralSystem",
    "PeriodicSystem",
    "SampledSystem",
    "Solve",
    "StackedBorderSystem",
    "StackedSystem",
    "System",
]

"""Solvers of the x-update, (ρ₁AᵀA + ρ₂WᵀW)x = Aᵀh + q."""

from .aliased import AliasedBorderSystem as AliasedBorderSystem
from .aliased import AliasedSystem as AliasedSystem
from .base import System as System
from .border import BorderSystem as BorderSystem
from .cg import ConjugateGradient as ConjugateGradient
from .inverses import Eigenbasis as Eigenbasis
from .periodic import PeriodicSystem as PeriodicSystem
from .sampled import SampledSystem as SampledSystem

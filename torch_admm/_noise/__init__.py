"""The noise in the measurements: models of it, their data term, and estimates of it."""

from .base import Noise as Noise
from .models import GaussianNoise as GaussianNoise
from .models import PoissonNoise as PoissonNoise

# Noise is measured against the contrast of the data. Under the floor, float32 rounding takes over.
NOISE_FLOOR = 3e-4
# This stands in where σ is neither given nor measurable, and the stopping rule does not need it.
NOMINAL_NOISE = 0.02

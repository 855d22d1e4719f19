"""The noise in the measurements: models of it, their data term, and estimates of it."""

from .models import GaussianNoise, Noise, PoissonNoise

__all__ = ["GaussianNoise", "Noise", "PoissonNoise"]

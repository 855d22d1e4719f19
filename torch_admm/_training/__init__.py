"""Learning ρ from sharp images."""

from .loop import Recipe, train

__all__ = ["Recipe", "train"]

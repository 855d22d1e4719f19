"""Restorations with further axes, or that are too large for memory or for one machine."""

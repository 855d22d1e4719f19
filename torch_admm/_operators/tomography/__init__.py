"""Sums along rays: their geometry, their products, and filtered back-projection."""

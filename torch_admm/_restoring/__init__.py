"""Restoring one image with nothing to tune: `deconvolve`, which the command calls too."""

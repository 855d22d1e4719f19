"""Estimating the PSF from the blurred image alone."""

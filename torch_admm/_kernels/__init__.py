"""Fused CPU kernels. Most of these modules load Numba, so they are imported late."""

"""Fused CPU kernels. Every module here but `stencil` loads Numba, so they are imported late."""

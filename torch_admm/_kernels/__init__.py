"""Fused CPU kernels. All but `stencil` and `health` load Numba, so they are imported late."""

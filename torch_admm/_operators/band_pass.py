"""Tells a blur, which keeps the brightness, from a band-pass kernel such as a wavelet."""

from torch import Tensor

from .._common import fourier


def is_blur(kernel: Tensor) -> bool:
    """Tell whether a kernel of (C, *size) passes a constant at least half as well as anything."""
    values = kernel.detach().cpu().double().flatten(1)
    if (values <= 0).all(1).any():
        raise ValueError(
            f"psf must have a positive sum, or be band-pass, got sums of {values.sum(1).tolist()}; "
            "it should be light on a ground of zero"
        )
    return bool((2 * values.sum(1) > spectral_norms(kernel)).all())


def spectral_norms(kernel: Tensor) -> Tensor:
    """Find the largest gain over all frequencies, for each channel."""
    values = kernel.detach().cpu().double()[None]
    if (values >= 0).all():
        return values[0].flatten(1).sum(1)
    finer = fourier.pad_to(values, [2 * size for size in values.shape[2:]])
    return fourier.rfft(finer).abs()[0].flatten(1).amax(1)

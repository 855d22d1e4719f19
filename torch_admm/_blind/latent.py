"""Two quick restorations with a PSF that is still a guess: a cartoon, and a linear one."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import ADMM, Fixed
from .._common import fourier
from .._common.sizes import fast_length
from .._common.tensors import per_sample
from .._operators import Blur
from .._priors import TotalVariation
from .pyramid import PyramidLevel

# The price of one edge pixel at unit contrast, and its growth with the noise's variance.
_EDGE_PRICE, _PRICE_OF_NOISE = 0.06, 1.5
# It falls to this share at the finest scale, where the PSF is nearly known and faint edges help.
_FINEST_SHARE = 0.3
# ρ₂ starts at 1 and grows by this factor's logarithm in each step, which hardens the edges.
_STEPS, _LOG_GROWTH = 6, 1.2
# A guessed PSF amounts to this much noise, and a scene's gradients have about this variance.
_GUESS_NOISE, _GRADIENT_VARIANCE = 0.04, 0.2


class _Edges(TotalVariation):
    """This prior counts the gradients that are not zero."""

    def prox(self, v: Tensor, rho: Tensor) -> Tensor:
        return v * (v.square().sum(1, keepdim=True) > 2 / rho)


class Latent(NamedTuple):
    """These lie on a periodic grid, with the frame at its origin and `b` continued around it."""

    b: Tensor
    cartoon: Tensor
    linear: Tensor


def padded_frame(level: PyramidLevel, size: int) -> Tensor:
    """Return the frame on a grid with room for a PSF of that size."""
    return fourier.blended(level.b, [fast_length(length + size) for length in level.b.shape[2:]])


@torch.no_grad()
def restorations(level: PyramidLevel, b: Tensor, psf: Tensor) -> Latent:
    """Restore a `b` from `padded_frame` or from the last call, as a cartoon and linearly."""
    price = (
        _EDGE_PRICE * max(_FINEST_SHARE, 1 - level.scale**2)
        + _PRICE_OF_NOISE * level.sigma.square()
    )
    layer = ADMM(prior=_Edges(nu=0), weight=price, rho2=1.0, stop=Fixed(_STEPS), backend="torch")
    growth = _LOG_GROWTH * torch.arange(_STEPS, dtype=b.dtype, device=b.device)
    layer.log_rho = nn.Parameter(torch.stack([torch.zeros_like(growth), growth], 1))
    cartoon, H = layer(b, Blur(psf, "periodic")), fourier.transfer(psf, b.shape[2:])
    # Going on with the residual too leaves no step at the frame's edge.
    fit = fourier.multiply(cartoon, H)
    b = fit + fourier.blended(level.b - fourier.crop(fit, level.b.shape[2:]), b.shape[2:])
    stiffness = per_sample((level.sigma.square() + _GUESS_NOISE**2) / _GRADIENT_VARIANCE, b)
    wiener = H.conj() / (fourier.power(H) + stiffness * fourier.laplacian(b))
    return Latent(b, cartoon, fourier.multiply(b, wiener))

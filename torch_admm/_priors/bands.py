"""What the built-in priors share: W is a bank of small filters and g a weighted ℓ¹ norm."""

from abc import abstractmethod

import torch
from torch import Tensor

from .._common.tensors import per_sample, squared_modulus
from .base import Prior
from .stencil import Band, Stencil


class BandPrior(Prior):
    """Wx has shape (B, bands, C, *spatial). Each group of bands shrinks as one vector."""

    def __init__(self, nu: float, *, couple_channels: bool = False) -> None:
        super().__init__(nu)
        self.couple_channels = bool(couple_channels)

    @abstractmethod
    def _bands(self, rank: int) -> tuple[Band, ...]:
        """List the filters that `forward` applies."""

    def _groups(self, rank: int) -> tuple[int, ...]:
        """Count the consecutive bands that make up each group."""
        return (1,) * len(self._bands(rank))

    def _weights(self, rank: int, like: Tensor) -> Tensor:
        """Return the ℓ¹ weight of each group."""
        return like.new_ones(len(self._groups(rank)))

    def prox(self, v: Tensor, rho: Tensor) -> Tensor:
        return self._shrink(v, rho, self._weights(v.ndim - 3, v.real))

    def _shrink(self, v: Tensor, rho: Tensor, weights: Tensor) -> Tensor:
        """Apply the soft threshold, which keeps the phase of a complex value."""
        groups = self._groups(v.ndim - 3)
        thresholds = per_sample(weights, v).movedim(0, 1) / rho
        if max(groups) == 1 and not self.couple_channels and not v.is_complex():
            return v - v.clamp(-thresholds, thresholds)
        parts = []
        for part, threshold in zip(v.split(groups, 1), thresholds.split(1, 1), strict=True):
            squared = squared_modulus(part).sum((1, 2) if self.couple_channels else 1, keepdim=True)
            # The floor keeps the gradient finite where the vector is zero.
            length = squared.clamp(min=torch.finfo(v.dtype).tiny).sqrt()
            parts.append(part * (1 - threshold / torch.maximum(length, threshold)))
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def coefficient_shape(self, x: Tensor) -> tuple[int, ...]:
        return (sum(self._groups(x.ndim - 2)), *x.shape[1:])

    def relative_strength(self, x: Tensor) -> float:
        return x.shape[1] ** -0.5 if self.couple_channels else 1.0

    def _stencil(self, x: Tensor) -> Stencil | None:
        if self._forward_hooks or self._forward_pre_hooks:  # No kernel would call them.
            return None
        rank = x.ndim - 2
        return Stencil(
            self._bands(rank), self._groups(rank), self.couple_channels and x.shape[1] > 1
        )

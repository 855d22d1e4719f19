"""Missing measurements."""

from typing import Any

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.sizes import aligned_shape
from .._systems import Diagonalisation
from .base import Operator


class Mask(Operator):
    """Multiplies by a mask, for inpainting. Values where it is zero are ignored, NaN included.

    Args:
        mask: True or non-zero where a value was measured. It broadcasts against the data.

    Examples:
        >>> import torch, torch_admm as ta
        >>> ta.Mask(torch.tensor([True, False, True]))(torch.ones(1, 1, 3))
        tensor([[[1., 0., 1.]]])
    """

    mask: Tensor
    is_image = True

    def __init__(self, mask: Any) -> None:
        super().__init__()
        checks.hold(self, "mask", checks.real_tensor("mask", mask))
        checks.finite("mask", self.mask)

    def forward(self, x: Tensor) -> Tensor:
        mask = self._fitted(x)
        return torch.where(mask != 0, x, 0) * mask

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def extra_repr(self) -> str:
        return f"mask={tuple(self.mask.shape)}"

    def _fitted(self, x: Tensor) -> Tensor:
        if (shape := aligned_shape(self.mask, x)) is None:
            raise ValueError(
                f"mask must broadcast to the data's shape {tuple(x.shape)}, got "
                f"{tuple(self.mask.shape)}; give one per sample as (B, 1, *spatial)"
            )
        return self.mask.reshape(shape).to(x.device, x.real.dtype)

    def _check(self, b: Any) -> None:
        super()._check(b.real if isinstance(b, Tensor) else b)
        checks.finite("mask", self._fitted(b))

    def _observed(self, b: Tensor) -> Tensor:
        return self._fitted(b) != 0

    def _gain(self, b: Tensor) -> Tensor:
        return self._fitted(b).abs().flatten(1).amax(1).expand(b.shape[0])

    def _symbol(self, x: Tensor) -> Tensor:
        return self._fitted(x).square().mean(fourier.axes(x), keepdim=True)

    def _diagonalise(self, x: Tensor, WtW: Tensor, known: bool) -> Diagonalisation:
        exact = known and WtW.ndim == 0
        return Diagonalisation(self._fitted(x).square(), WtW.mean(), torch.mul, exact)

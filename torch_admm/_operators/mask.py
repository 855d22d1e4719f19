"""Missing measurements."""

from typing import Any

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.sizes import aligned_shape
from .._common.tensors import altered, per_sample
from .._common.waits import surely
from .._systems import Eigenbasis
from .base import Operator, Structure, holds_no_batch, require_like

# Against the largest weight, the square of this one is lost in rounding.
_FAINT = 1e-8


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
        return masked(x, self._fitted(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return Mask.forward(self, y)

    def extra_repr(self) -> str:
        return f"mask={tuple(self.mask.shape)}"

    def _fitted(self, x: Tensor) -> Tensor:
        if (shape := aligned_shape(self.mask, x)) is None:
            raise ValueError(
                f"mask must broadcast to the data's shape {tuple(x.shape)}, got "
                f"{tuple(self.mask.shape)}; give one per sample as (B, 1, *spatial)"
            )
        return self.mask.reshape(shape).to(x.device, x.real.dtype)

    def check_measurements(self, b: Any) -> None:
        checks.signal("b", b, complex_allowed=True)
        checks.finite("mask", self._fitted(b))

    def structure(self, b: Tensor) -> Structure:
        mask = self._fitted(b)
        norm = mask.abs().flatten(1).amax(1)
        return Structure(
            x=b, measured=mask != 0, norm=norm, wraps=False, shared=holds_no_batch(self)
        )

    def _prox(self, z: Tensor, b: Tensor, gamma: Tensor | float) -> Tensor:
        require_like(b, z)
        mask = self._fitted(b)
        gain = gamma * mask / (gamma * mask.square() + 1)
        return with_measured(z * (1 - gain * mask), gain, b)

    def _opened(self, b: Tensor) -> tuple[Operator, Tensor] | None:
        return opened(self, self._fitted(b), b)

    def symbol(self, x: Tensor) -> Tensor:
        return self._fitted(x).square().mean(fourier.axes(x), keepdim=True)

    def x_update(self, b: Tensor, x: Tensor, symbol: Tensor | None) -> Eigenbasis:
        return Eigenbasis(self._fitted(x).square(), torch.mul)


def masked(values: Tensor, mask: Tensor) -> Tensor:
    """Multiply by a mask, under whose zeros the values may even be NaN."""
    is_kept = (mask != 0) | values.isfinite() if mask.requires_grad else mask != 0
    return torch.where(is_kept, values, 0) * mask


def opened(operator: Operator, mask: Tensor, b: Tensor) -> tuple[Operator, Tensor] | None:
    """Give the zeros of a learned mask the gradient of measuring there, and change no value.

    The fit depends on the square of the mask, whose slope at zero says nothing. So a zero w becomes
    the root of w plus a faint weight. Returns that operator, and zeros to add to b. Whatever b held
    there counts as the measurement, and so does the change that the mask would make in it.
    """
    if not (mask.requires_grad and torch.is_grad_enabled()):
        return None
    is_shut, peak = mask == 0, per_sample(mask.detach().abs().flatten(1).amax(1), mask)
    b = torch.where(is_shut & b.isfinite(), b, 0)
    faint = torch.where(is_shut, _FAINT * peak + mask / (2 * _FAINT), mask)
    return altered(operator, mask=faint), (mask * b.detach() + (b - b.detach())) / _FAINT


def with_measured(values: Tensor, gain: Tensor, b: Tensor) -> Tensor:
    """Add gain·b to values that may be overwritten. Under a gain of zero, b may even be NaN."""
    if b.is_cpu and surely(b.sum().isfinite()):  # That is far quicker than `where`.
        return values.to(b.dtype).addcmul_(gain, b)
    return torch.addcmul(values, gain, b.where((gain != 0) | b.isfinite(), 0))

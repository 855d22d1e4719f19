"""What the operators of MRI share: complex data, and the sensitivity maps of coils."""

from typing import Any

from torch import Tensor, nn

from .._common import checks, fourier
from .._common.cg import Map
from .._common.tensors import complex_of, total


def hold(operator: nn.Module, maps: Any) -> None:
    if maps is None:
        operator.register_buffer("maps", None)
    else:
        checks.hold(operator, "maps", checks.numbers_of("maps", maps))


def require_complex(b: Tensor) -> None:
    if not b.is_complex():
        raise TypeError(
            f"b must be complex k-space, got {b.dtype}; if an axis of length 2 holds the real "
            "and imaginary parts, join them with torch.complex"
        )


def fitted(
    maps: Tensor | None, name: str, data: Tensor, spatial: tuple[int, ...], dims: int
) -> Tensor | None:
    """Shape the maps for "x" or "b", where x has those `spatial` axes and the last `dims` a map."""
    if maps is None:
        return None
    batch, others = data.shape[0], len(spatial) - dims
    whole = maps[None] if maps.ndim == dims + 1 else maps
    whole = whole[(slice(None),) * 2 + (None,) * others] if whole.ndim == dims + 2 else whole
    if (
        whole.ndim != len(spatial) + 2
        or whole.shape[0] not in (1, batch)
        or whole.shape[-dims:] != spatial[others:]
        or any(n not in (1, m) for n, m in zip(whole.shape[2:], spatial, strict=True))
        or data.shape[1] != (1 if name == "x" else whole.shape[1])
    ):
        raise ValueError(
            f"maps must be (coils, *spatial) or (B or 1, coils, *spatial), with the spatial axes "
            f"{tuple(spatial[others:])}, for x of shape (B, 1, ...) and b of (B, coils, ...), got "
            f"{tuple(maps.shape)} for {name} of shape {tuple(data.shape)}; move or add an axis"
        )
    return whole.to(data.device, complex_of(data.dtype))


def combined(images: Tensor, maps: Tensor | None) -> Tensor:
    """Apply the adjoint of multiplying by the maps."""
    return images if maps is None else (images * maps.conj()).sum(1, keepdim=True)


def through(maps: Tensor | None, convolution: Map) -> Map:
    """Return AᵀA, given that of one even coil."""
    if maps is None:
        return convolution
    conjugates = maps.conj_physical()
    return lambda x: (convolution(x * maps) * conjugates).sum(1, keepdim=True)


def support(maps: Tensor) -> Tensor:
    return (maps != 0).any(1, keepdim=True)


def peak(maps: Tensor) -> Tensor:
    """Return the norm of multiplying by the maps."""
    return fourier.power(maps).sum(1).flatten(1).amax(1).sqrt()


def mean_power(maps: Tensor) -> Tensor:
    """Return the mean over their support of the power of all coils together."""
    return total(fourier.power(maps)) / total(support(maps)).clamp(min=1)

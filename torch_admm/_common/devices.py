"""Moving between devices, and allowing for what some of them lack."""

import copy
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .migrations import complete_unpickled
from .tensors import Module, altered

_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def best_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return `dtype`, or single precision on a device that has no double, such as MPS."""
    if dtype not in _SINGLE or device.type in ("cpu", "cuda"):
        return dtype
    try:
        torch.empty(0, dtype=dtype, device=device)
    except (TypeError, RuntimeError):
        return _SINGLE[dtype]
    return dtype


def usual_device() -> str:
    """Name the device that "auto" stands for on this machine."""
    return "cuda" if torch.cuda.is_available() else "cpu"


def free_memory(device: torch.device) -> float:
    """Return the bytes that an accelerator has left for this process, or infinity if unknown."""
    module = torch.get_device_module(device)
    if not hasattr(module, "mem_get_info"):
        return math.inf
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    return module.mem_get_info(device)[0] + cached


def to_device(values: Tensor, device: torch.device) -> Tensor:
    if values.device == device:
        return values
    return values.to(best_dtype(values.dtype, device)).to(device)


def copy_on(module: Module, device: torch.device) -> Module:
    """Copy a module to a device, so that gradients still reach the original's tensors."""
    tensors = itertools.chain(module.parameters(), module.buffers())
    twin = copy.deepcopy(module, {id(tensor): to_device(tensor, device) for tensor in tensors})
    for part in twin.modules():
        if isinstance(part, torch.jit.ScriptModule):  # It copies its tensors by itself.
            part.to(device)
    return twin


def _keeping_complex(convert: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Convert a tensor, but take a real dtype as the precision of a complex one."""
    if not values.is_complex():
        return convert(values)
    kinds = (torch.float16, torch.float32)
    first, second = (convert(torch.empty(0, dtype=kind, device=values.device)) for kind in kinds)
    if first.dtype != second.dtype or first.is_complex():
        return convert(values)
    return values.to(first.device, torch.promote_types(first.dtype, torch.complex64))


class Portable(nn.Module):
    """A module whose complex tensors stay complex, and whose doubles suit the device."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        complete_unpickled(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        whole = functools.partial(_keeping_complex, fn)

        def convert(values: Tensor) -> Tensor:
            try:
                return whole(values)
            except (TypeError, RuntimeError) as error:
                if values.dtype not in _SINGLE or "float64" not in str(error):
                    raise
                return whole(values.to(_SINGLE[values.dtype]))

        for child in self.children() if recurse else ():
            child._apply(whole)
        return super()._apply(convert, recurse=False)

    def _on(self, device: torch.device) -> Self:
        """Copy this module for one solve, so that a tensor left elsewhere is uploaded once."""
        if torch.compiler.is_compiling():
            return self
        tensors = itertools.chain(self.parameters(), self.buffers())
        if all(tensor.device == device for tensor in tensors):
            return self
        twin = altered(self)
        # A user's module may be elsewhere on purpose, and make its own transfers.
        for name, child in self._modules.items():
            twin._modules[name] = self._child_on(child, device)
        for held in (twin._parameters, twin._buffers):
            held.update({n: to_device(t, device) for n, t in held.items() if t is not None})  # type: ignore[misc]
        return twin

    def _child_on(self, child: Any, device: torch.device) -> Any:
        return child._on(device) if isinstance(child, Portable) else child


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Multiply at full precision, even where float32 is allowed to mean TF32 or bfloat16.

    Those keep three digits or fewer. Going through float64 leaves the user's setting alone, and
    covers the backward pass too.
    """
    if left.dtype not in _SINGLE.values() or not rounds_products(left.device.type):
        return left @ right
    double = best_dtype(torch.promote_types(left.dtype, torch.float64), left.device)
    return (left.to(double) @ right.to(double)).to(left.dtype)


def rounds_products(device_type: str) -> bool:
    backend = torch.backends.mkldnn if device_type == "cpu" else torch.backends.cuda
    return backend.matmul.fp32_precision in ("tf32", "bf16")


# What `torch.compiler.assume_constant_result` does, without loading the compiler.
rounds_products._dynamo_marked_constant = True  # type: ignore[attr-defined]


def with_all_operations(device: torch.device) -> torch.device:
    """Return where to draw counts and find eigenvectors, which MPS for one cannot."""
    return device if device.type == "cuda" else torch.device("cpu")


def drawn(distribution: Callable[..., Tensor], *parameters: Tensor) -> Tensor:
    """Draw from `torch.poisson` or `torch.binomial`, for parameters on any device."""
    device = parameters[0].device
    return distribution(*(each.to(with_all_operations(device)) for each in parameters)).to(device)

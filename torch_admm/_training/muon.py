"""Muon, at the speed that a CPU can give it."""

import torch
from torch import Tensor

# With this, Muon's steps have the size of Adam's, and the two can share a rate.
_LIKE_ADAM = 0.2


class Muon(torch.optim.Muon):
    """This keeps the weights' precision, for torch's bfloat16 is ten times slower on most CPUs."""

    def __init__(self, groups: list[dict], weight_decay: float) -> None:
        super().__init__(groups, weight_decay=weight_decay, adjust_lr_fn="match_rms_adamw")

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in (each for each in group["params"] if each.grad is not None):
                mean = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
                mean.lerp_(weight.grad, 1 - group["momentum"])
                ahead = weight.grad.lerp(mean, group["momentum"])
                direction = _evened(ahead, group["ns_coefficients"], group["ns_steps"])
                weight *= 1 - group["lr"] * group["weight_decay"]
                weight -= group["lr"] * _LIKE_ADAM * max(weight.shape) ** 0.5 * direction


def _evened(matrix: Tensor, odd_polynomial: tuple[float, float, float], times: int) -> Tensor:
    """Bring every singular value of a matrix near 1, by applying the polynomial to them."""
    if len(matrix) > matrix.shape[1]:
        return _evened(matrix.T, odd_polynomial, times).T
    first, third, fifth = odd_polynomial
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(times):
        square = matrix @ matrix.T
        matrix = first * matrix + (third * square + fifth * square @ square) @ matrix
    return matrix

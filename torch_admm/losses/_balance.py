"""Weights on the measurements, which make an error in them stand for the error in x."""

import torch
from torch import Tensor

from .._common.tensors import per_sample, without_autocast
from ._experiment import Experiment

# ε, against ‖A‖². From 0.0005 to 0.01, fine-tuning under a blur ends within 0.1 dB.
_FLOOR = 0.01
# ‖A‖² may be this much more than its estimate.
_MARGIN = 1.3
# So many bring every weight within 15% of its aim.
_DEGREE = 15


@torch.no_grad()
def balanced(residual: Tensor, experiment: Experiment, scored: Tensor) -> Tensor:
    """Apply about (AAᵀ + ε‖A‖²)⁻¹ to a residual, by Chebyshev's iteration.

    Unlike conjugate gradients, that is a fixed linear map, as an unbiased estimate needs.
    """
    A, power = experiment.operator, per_sample(experiment.norm.square(), residual)
    middle, radius = _FLOOR + _MARGIN / 2, _MARGIN / 2
    damping = radius / middle
    result = step = residual / middle
    with without_autocast(residual):
        for _ in range(_DEGREE - 1):
            residual = residual - scored * A(A.adjoint(step)) / power - _FLOOR * step
            last, damping = damping, 1 / (2 * middle / radius - damping)
            step = damping * (last * step + 2 / radius * residual)
            result = result + step
    return result / power

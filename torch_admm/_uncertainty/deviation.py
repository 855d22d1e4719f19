"""`uncertainty`."""

import functools

import torch
from torch import Tensor

from .._common.stored import weights_of
from .._common.tensors import per_sample, without_autocast
from .._noise import Noise
from .._operators import Operator
from .._solver.settings import Level
from .evidence import Evidence, evidence_of
from .network import ErrorNetwork, as_planes
from .trial import Model, checked_call, run_trial

# The network takes about so many values at a time, which bounds its memory.
_CHUNK = 2**20


@torch.no_grad()
def uncertainty(
    model: Model,
    b: Tensor,
    operator: Operator | None = None,
    *,
    sigma: Level = None,
    noise: Noise | None = None,
) -> Tensor:
    """The standard deviation of the error of each value of a model's result, with no truth needed.

    About 90% of the values are within 1.645 deviations of the truth, if the operator is right. It
    calls a pretrained model once, and any other three times. `calibrate` adds a guarantee.

    Args:
        model: A layer, or any function `model(b, operator, sigma=)` that returns x.
        b: The measurements.
        operator: A, in place of the layer's own.
        sigma: The noise level, as for the layer. Without it, it is estimated.
        noise: A noise model, in place of the layer's own. A function gets it as `noise=`.

    Returns:
        A real tensor with the shape of the result and no gradients. For a complex result it is the
        root of E|error|².

    Examples:
        >>> import torch, torch_admm as ta
        >>> holes = ta.Mask(torch.rand(32, 32) < 0.5)
        >>> b = holes(torch.rand(2, 1, 32, 32))
        >>> ta.uncertainty(ta.ADMM(), b, holes, sigma=0.01).shape
        torch.Size([2, 1, 32, 32])
    """
    operator = checked_call(model, b, operator)
    if len(b) == 0:
        return operator.crop_to_frame(operator.adjoint(b), b).real
    device = b.device
    others = [] if device.type == "cpu" else [device]
    # Nothing here draws, but a model may.
    with torch.random.fork_rng(others, device_type=device.type if others else "cuda"):
        trial = run_trial(model, b, operator, sigma, noise)
    with without_autocast(b):
        deviation = predicted(evidence_of(trial), _network(device))
    if (support := trial.A.support) is not None:
        deviation *= trial.A.operator.crop_to_frame(support.expand(trial.scene.shape), b)
    return deviation.to(b.real.dtype)


def predicted(evidence: Evidence, network: ErrorNetwork) -> Tensor:
    planes, facts = as_planes(evidence.maps, evidence.facts)
    count = max(1, _CHUNK // planes[0, 0].numel())
    logs = torch.cat(list(map(network, planes.split(count), facts.split(count))))
    logs = logs.reshape(evidence.maps[:, :, 0].shape)
    return logs.exp() * per_sample(evidence.unit, logs)


@functools.cache
@torch.inference_mode(False)
def _network(device: torch.device) -> ErrorNetwork:
    return weights_of("uncertainty", ErrorNetwork)[0].to(device)

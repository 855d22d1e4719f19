"""The kernel for a network's convolutions."""

import pytest
import torch
import torch.nn.functional as F
from problems import blurred_photo
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torch_admm as ta
from torch_admm._common import allocation
from torch_admm._kernels import convolutions
from torch_admm._solver import backends


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1, 1), (3, 9), (8, 8), (21, 34)])
@pytest.mark.parametrize(("inputs", "outputs"), [(16, 12), (48, 40)])
def test_it_equals_torch_in_double_precision(size, inputs, outputs):
    x, weight = torch.randn(3, inputs, *size), torch.randn(outputs, inputs, 3, 3) / inputs**0.5 / 3
    found = convolutions.convolve(x, weight)
    assert_close(
        found.double(), F.conv2d(x.double(), weight.double(), padding=1), atol=2e-5, rtol=0
    )
    assert torch.equal(found[1:2], convolutions.convolve(x[1:2], weight))


@pytest.fixture
def calls(monkeypatch):
    """Has even a small picture take the kernel, and counts its calls."""
    made, convolve = [], convolutions.convolve
    monkeypatch.setattr(backends, "_LEAST_PIXELS", 0)
    monkeypatch.setattr(allocation, "_LARGE", 1)
    monkeypatch.setattr(convolutions, "convolve", lambda *given: made.append(1) or convolve(*given))
    return made


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *(("photo-1", kind) for kind in ("periodic", "unknown", "zero")),
        *(("general-1", kind) for kind in ("unknown", "mask", "complex")),
    ],
)
def test_the_pretrained_models_keep_their_numbers(name, kind, calls):
    sharp, blur, _ = blurred_photo()
    seen = torch.rand(sharp.shape[2:]) < 0.6
    makers = {"mask": lambda: ta.Mask(seen), "complex": lambda: ta.FourierSampling(seen)}
    operator = makers.get(kind, lambda: ta.Blur(blur.psf, kind))()
    model, b = ta.pretrained(name), operator(sharp)
    with torch.no_grad():
        fast = model(b, operator, sigma=0.01)
    assert len(calls) == 9 * (model.stop.steps - 1)
    model.backend = "torch"
    assert_close(fast, model(b, operator, sigma=0.01), atol=1e-4, rtol=0)
    assert len(calls) == 9 * (model.stop.steps - 1)


def test_a_graph_or_a_count_of_operations_keeps_to_torch(calls):
    _, blur, b = blurred_photo()
    model = ta.pretrained("photo")
    with FlopCounterMode(display=False):
        model(b, blur)
    model(b.requires_grad_(), blur).sum().backward()
    assert b.grad.any()
    assert not calls


def test_a_gradient_that_only_the_network_brings_in_is_kept(calls):
    (_, blur, b), model, found = blurred_photo(), ta.pretrained("photo"), []
    model.rho1, model.rho2 = 1000.0, 30.0
    for backend in ("auto", "torch"):
        model.backend = backend
        sigma = torch.tensor([0.01], requires_grad=True)
        found += torch.autograd.grad(model(b, blur, sigma=sigma).square().sum(), sigma)
    assert_close(*found, atol=0, rtol=0.02)


def test_hooks_still_see_each_convolution(calls):
    _, blur, b = blurred_photo()
    model, seen = ta.pretrained("photo"), []
    model.prior.unet.tail.register_forward_hook(lambda *given: seen.append(given[-1]))
    model(b, blur)
    assert len(seen) == 7 == len(calls) / 9


def test_large_tensors_are_zero_aligned_and_like_any_other(monkeypatch, device):
    monkeypatch.setattr(allocation, "_LARGE", 1)
    values = allocation.zeros((3, 5), torch.empty(0, dtype=torch.complex128, device=device))
    assert_close(values, torch.zeros(3, 5, dtype=torch.complex128, device=device))
    assert device.type != "cpu" or values.data_ptr() % 64 == 0

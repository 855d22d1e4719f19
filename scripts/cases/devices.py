"""What must hold on an accelerator, as checks that need only the core's dependencies.

The tests run them on a simulated one, and `scripts/benchmarks/gpu.py` on a real one.
"""

import contextlib
import functools

import numpy as np
import torch
from skimage import data
from torch import nn

import torch_admm as ta

SIGMA = 0.01
BRIEF_CG = ta.ConjugateGradient(max_iter=5, truncate=True)


def scene(side):
    """Two colour crops of a photograph."""
    whole = torch.from_numpy(data.astronaut()).movedim(-1, 0) / 255
    return torch.stack([whole[:, top : top + side, 180 : 180 + side] for top in (90, 250)])


def _random(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def _blur(boundary):
    return ta.Blur(ta.psf.motion(7, 30).float(), boundary)


def _coils(side):
    maps = 1 + _random(4, 1, 1, dtype=torch.complex64) * torch.linspace(-1, 1, side) / 2
    lines = (torch.arange(side) % 3 == 0) | ((torch.arange(side) - side // 2).abs() < 4)
    return ta.FourierSampling(lines[:, None], maps=maps.expand(4, side, side) / 2, centred=True)


def _spokes(side):
    turns = torch.exp(1j * torch.pi * torch.arange(8) / 8)[:, None]
    return ta.NonUniformFourier(
        torch.view_as_real(turns * torch.linspace(-3, 3, side)), (side, side)
    )


def _learner(operator, prior=None, **options):
    prior = prior or ta.TotalVariation()
    return ta.ADMM(operator, prior, stop=ta.Fixed(4), learn_rho=True, **options)


def _model(name, operator):
    layer = ta.pretrained(name).requires_grad_()
    layer.operator = operator
    return layer


# Layers of a fixed depth, for images of a given side.
FIXED = {
    "periodic": lambda side: _learner(_blur("periodic")),
    "unknown boundary": lambda side: _learner(_blur("unknown")),
    "learned PSF": lambda side: _learner(
        ta.Blur(nn.Parameter(ta.psf.motion(7, 30).float()), "periodic")
    ),
    "bounds": lambda side: _learner(_blur("periodic"), ta.Framelet(), bounds=(0, 1)),
    "outliers": lambda side: _learner(_blur("periodic"), noise=ta.GaussianNoise(outliers=True)),
    "downsample": lambda side: _learner(
        ta.Downsample(ta.psf.gaussian(5, 1).float(), 2, "periodic")
    ),
    "mask": lambda side: _learner(ta.Mask(_random(side, side) > 0), cg=BRIEF_CG),
    "four coils": lambda side: _learner(_coils(side), cg=BRIEF_CG),
    "fan beam": lambda side: _learner(ta.Radon(range(0, 360, 40), side, source=99), cg=BRIEF_CG),
    "spokes": lambda side: _learner(_spokes(side), cg=BRIEF_CG),
    "photo": lambda side: _model("photo", _blur("unknown")),
    "general": lambda side: _model("general", ta.Mask(_random(side, side) > 0)),
    "general, four coils": lambda side: _model("general", _coils(side)),
}
# Layers that stop by themselves.
WATCHING = {
    "default": lambda side: ta.ADMM(_blur(None)),
    "weight": lambda side: ta.ADMM(_blur("periodic"), weight=1e-3, stop=ta.Tolerance(0.03)),
}


def posed(name, side):
    """A layer with the truth and its measurements, on the CPU."""
    layer, x = {**FIXED, **WATCHING}[name](side), scene(side)
    x = x[:, :1].to(torch.complex64) if "coils" in name else x
    b = layer.operator(x).detach()
    return layer, layer.operator.crop_to_frame(x, b), b + SIGMA * _random(*b.shape, dtype=b.dtype)


def training_step(layer, b, sigma=SIGMA):
    """The result, and all the gradients in a row."""
    x, learned = layer(b, sigma=sigma), list(layer.parameters())
    if not learned:
        return x, x.real.new_ones(1)
    gradients = torch.autograd.grad(x.abs().square().mean(), learned, materialize_grads=True)
    return x.detach(), torch.cat([each.flatten() for each in gradients])


def _assert_as_good(found, expected, truth):
    errors = [(torch.as_tensor(x).cpu() - truth).abs().square().mean() for x in (found, expected)]
    apart = abs(10 * (errors[0] / errors[1]).log10())
    assert apart < 0.01, f"{apart:.3f} dB from the CPU's result"


def _assert_near(found, expected, share):
    apart = (found.cpu() - expected.cpu()).norm() / expected.cpu().norm()
    assert apart < share, f"off by {apart:.1e} of its norm"


def equals_the_cpu(name, device, side):
    layer, truth, b = posed(name, side)
    x, gradient = training_step(layer, b)
    there = training_step(layer.to(device), b.to(device))
    _assert_as_good(there[0], x, truth)
    # cuDNN rounds a network's convolutions to TF32 by default.
    _assert_near(there[1], gradient, 0.02)


def serves_from_the_host(name, device, side):
    layer, truth, b = posed(name, side)
    with torch.no_grad():
        _assert_as_good(layer(b.to(device), sigma=SIGMA), layer(b, sigma=SIGMA), truth)


@contextlib.contextmanager
def _refusing_waits():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def never_waits(name, device, side, watching=_refusing_waits):
    layer, _, b = posed(name, side)
    layer, b = layer.to(device), b.to(device)
    for sigma in (SIGMA, b.real.new_full((len(b),), SIGMA), None):
        training_step(layer, b, sigma)  # The first call plans its FFTs.
        with watching():
            training_step(layer, b, sigma)


def captured(step):
    """Record a function as a CUDA graph. Returns what replays it, and where its results land."""
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for _ in range(3):
            step()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        results = step()
    return graph.replay, results


def a_cuda_graph_follows_its_input(name, device, side):
    layer, _, b = posed(name, side)
    layer, b = layer.to(device), b.to(device)
    replay, results = captured(functools.partial(training_step, layer, b))
    b.copy_(b.flip(0) / 2)
    replay()
    for found, expected in zip(results, training_step(layer, b), strict=True):
        _assert_near(found, expected, 1e-3)


def is_deterministic_on_request(name, device, side):
    if name == "volume":
        layer = ta.ADMM(ta.Identity(), ta.NetworkPrior(3, 8, dimensions=3), stop=ta.Fixed(3))
        b = _random(1, 1, 8, 8, 8)
    else:
        layer, _, b = posed(name, side)
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (training_step(layer.to(device), b.to(device), None) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(map(torch.equal, first, second)), "two runs differ"


def tf32_changes_no_colour(name, device, side):
    layer, _, b = posed(name, side)
    with torch.no_grad():
        layer, b = layer.to(device), 100 + b.to(device)
        expected = layer(b, sigma=SIGMA)
        torch.set_float32_matmul_precision("high")
        try:
            found = layer(b, sigma=SIGMA)
        finally:
            torch.set_float32_matmul_precision("highest")
    _assert_near(found - 100, expected - 100, 2e-3)


def deconvolve_equals_the_cpu(name, device, side):
    blur, x = _blur("unknown"), scene(side)[:1]
    b = blur(x) + SIGMA * _random(*blur(x).shape)
    image, truth = b[0].numpy(), blur.crop_to_frame(x, b)[0]
    options = {"channel_axis": 0, "model": ta.pretrained("photo") if name == "photo" else None}
    if name == "factor":
        options["factor"], truth = 2, nn.functional.interpolate(truth[None], scale_factor=2)[0]
    expected = ta.deconvolve(image, blur.psf, **options)
    out = np.zeros_like(expected)
    _assert_as_good(
        ta.deconvolve(image, blur.psf, out=out, device=device, **options), expected, truth
    )


def counts_give_a_loss(name, device, side):
    layer, _, b = posed(name, side)
    counts = torch.poisson(50 * b.clamp(min=0)).to(device)
    loss = ta.losses.SelfSupervised()(
        layer.to(device), counts, layer.operator, noise=ta.PoissonNoise(1.0)
    )
    loss.backward()
    assert 0 < layer.log_rho.grad.abs().sum() < torch.inf, "the gradient is zero or not finite"


CHECKS = [
    *((equals_the_cpu, name) for name in (*FIXED, *WATCHING)),
    *((serves_from_the_host, name) for name in ("periodic", "photo", "general")),
    *((is_deterministic_on_request, name) for name in ("unknown boundary", "photo", "volume")),
    (tf32_changes_no_colour, "photo"),
    *((deconvolve_equals_the_cpu, name) for name in ("default", "photo", "factor")),
    (counts_give_a_loss, "periodic"),
]
CUDA_CHECKS = [
    (check, name) for check in (never_waits, a_cuda_graph_follows_its_input) for name in FIXED
]

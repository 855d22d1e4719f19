"""The fused kernels: equal to plain torch, and registered properly."""

import pytest
import torch
from problems import rand
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_admm as ta
from torch_admm._deconvolution.layers import photo_framelet
from torch_admm._kernels import framelet, waiting

PRIORS = {
    "tv": lambda rank: ta.TotalVariation(spacing=(1.5, 2, 1)[:rank]),
    "coupled": lambda rank: ta.TotalVariation(couple_channels=True),
    "anisotropic": lambda rank: ta.TotalVariation(False, couple_channels=True),
    "sparsity": lambda rank: ta.Sparsity(),
    "haar": lambda rank: ta.Framelet("haar", 3, weights=nn.Parameter(rand(3) / 4)),
    "linear": lambda rank: ta.Framelet("linear", 2, isotropic=True, couple_channels=True),
}


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen.append((func, args))
        return func(*args, **kwargs or {})


@pytest.mark.parametrize(
    "shape", [(2, 2, 13), (1, 1, 40), (2, 2, 40, 11), (1, 2, 1, 38), (1, 1, 2, 2), (2, 1, 9, 6, 8)]
)
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    ("boundary", "options"),
    [("periodic", {"bounds": (0.2, 0.7)}), ("periodic", {"weight": 0.05}), ("unknown", {})],
)
def test_fused_equals_plain(shape, prior, boundary, options):
    b = rand(*shape).requires_grad_()
    psf = nn.Parameter(rand(*shape[:2], *[min(3, length) for length in shape[2:]]))
    results = []
    for backend in ("torch", "numba"):
        parts = (ta.Blur(psf, boundary), PRIORS[prior](len(shape) - 2))
        layer = ta.ADMM(*parts, stop=ta.Fixed(3), learn_rho=True, backend=backend, **options)
        layer.log_rho.data = rand(3, 2)
        solution = layer.solve(b, sigma=0.05)
        with torch.no_grad():
            in_place = layer.solve(b, sigma=0.05)
            assert_close(layer(b, sigma=0.05), in_place.x)
        loss = sum(part.sin().sum() for part in solution.state)
        gradients = torch.autograd.grad(loss, [b, *layer.parameters()])
        results.append(
            [[s.x, s.history.energy, *s.state] for s in (solution, in_place)] + [gradients]
        )
    assert_close(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rows_that_end_anywhere_in_a_vector(dtype):
    """Whole vectors are read without bounds tests, and the rest of the row with them."""
    options = {"rho1": 20, "rho2": 5, "stop": ta.Fixed(3)}
    blur = ta.Blur(rand(2, 2) + 0.1)
    plain, fused = (ta.ADMM(blur, backend=backend, **options) for backend in ("torch", "numba"))
    for width in range(2, 70):
        b = rand(1, 1, 5, width).to(dtype)
        expected, found = (layer.solve(b, sigma=0.05) for layer in (plain, fused))
        assert_close(found.x, expected.x, rtol=1e-4, atol=1e-4)
        assert_close(found.history.energy, expected.history.energy, rtol=1e-3, atol=0)
        assert torch.equal(fused(b, sigma=0.05), found.x)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"weight": 0.05, "bounds": (0, 1)}])
def test_opcheck(options):
    b, psf = rand(2, 1, 5, 6).requires_grad_(), nn.Parameter(rand(2, 2))
    with Calls() as calls:
        ta.ADMM(ta.Blur(psf), stop=ta.Fixed(2), backend="numba", **options)(
            b, sigma=0.1
        ).sum().backward()
    ours = {func: args for func, args in calls.seen if func.namespace == "torch_admm"}
    assert len(ours) == 4
    for func, args in ours.items():
        differentiable = 0 if "backward" in func.name() else 6
        args = [
            a.detach().clone().requires_grad_(i < differentiable) if torch.is_tensor(a) else a
            for i, a in enumerate(args)
        ]
        assert set(torch.library.opcheck(func, args).values()) == {"SUCCESS"}


@pytest.mark.slow
@pytest.mark.parametrize("prior", [ta.TotalVariation(), ta.Sparsity(), ta.Framelet()])
def test_two_ffts_per_iteration(prior, backend):
    counts = []
    for steps in (2, 7):
        with Calls() as calls:
            ta.ADMM(ta.Blur(rand(3, 3)), prior, stop=ta.Fixed(steps), backend=backend).solve(
                rand(1, 1, 8, 8)
            )
        counts.append(sum("_fft_" in func.name() for func, _ in calls.seen))
    assert counts[1] - counts[0] == 2 * 5


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 37), (1, 16), (2, 2), (33, 1)])
@pytest.mark.parametrize(
    "prior",
    [
        ta.Framelet(weights=rand(8)),
        ta.Framelet(isotropic=True),
        photo_framelet(None, opponent=True),
    ],
)
def test_the_framelets_own_kernel_equals_plain_torch(prior, shape):
    b, blur = rand(2, 3, *shape), ta.Blur(rand(*[min(2, length) for length in shape]))
    # Under Discrepancy with so low a ρ₁, it is ‖Wx − y‖ that decides when to stop.
    for options in ({"stop": ta.Fixed(4), "learn_rho": True}, {"rho1": 2, "rho2": 5}):
        layers = [ta.ADMM(blur, prior, backend=name, **options) for name in ("torch", "numba")]
        with torch.no_grad():
            assert_close(*[layer(b, sigma=torch.tensor([0.01, 0.03])) for layer in layers])
            solutions = [layer.solve(b, sigma=0.03) for layer in layers]
            assert_close(*[(*each.state, each.history.energy) for each in solutions])
    assert framelet.forward.signatures


def test_a_subclass_is_not_run_by_its_parents_kernel():
    class Unshrunk(ta.TotalVariation):
        def prox(self, v, rho):
            return v

    auto, plain = (
        ta.ADMM(ta.Identity(), Unshrunk(), stop=ta.Fixed(3), backend=b) for b in ("auto", "torch")
    )
    assert torch.equal(auto(rand(1, 1, 8, 8)), plain(rand(1, 1, 8, 8)))


def test_what_repays_compiling(monkeypatch):
    def repays(job):
        monkeypatch.setattr(waiting, "_allowed", False)
        monkeypatch.setattr(waiting, "_done", 0)
        job()
        return waiting._allowed

    image, psf, stated = rand(200, 200), ta.psf.disk(1), {"sigma": 1, "prior": "framelet"}
    monkeypatch.setattr(waiting, "_owed", False)
    monkeypatch.setattr(waiting, "worth_trying", lambda: False)
    monkeypatch.setattr(waiting, "count", lambda work: None)
    # A little under the whole image's 9 bands in 2 steps, and far over a tile's.
    monkeypatch.setattr(waiting, "WORTH_COMPILING", 17 * image.numel())
    assert repays(lambda: ta.deconvolve(image, psf, stop=ta.Fixed(2), tile=100, **stated))
    assert not repays(lambda: ta.deconvolve(image[:100], psf, stop=ta.Fixed(2), **stated))
    assert not repays(lambda: ta.ADMM(ta.Identity(), stop=ta.Fixed(5))(image[None, None]))
    assert repays(lambda: ta.ADMM(ta.Identity(), stop=ta.Fixed(9))(image[None, None]))

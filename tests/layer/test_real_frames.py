"""An operator that states no boundary solves a real frame as one, and periodic data as before."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from problems import assert_gradients, noise, photo, psnr, rand
from scipy import signal
from torch.testing import assert_close

import torch_admm as ta

PSF, OTHER = ta.psf.motion(7, 30), ta.psf.gaussian(7, 1.3)
GRID = ta.psf.gaussian(7, torch.tensor([[0.9], [1.2], [1.5], [2.0]])).reshape(2, 2, 7, 7)
SIDE, BRIEF = 48, ta.ConjugateGradient(max_iter=5, truncate=True)
POOL = ta.LinearOperator(
    lambda x: F.avg_pool2d(x, 2), lambda y: F.interpolate(y, scale_factor=2) / 4
)
KINDS = {
    "blur": lambda edge: ta.Blur(PSF, edge),
    "downsample": lambda edge: ta.Downsample(OTHER, 2, edge),
    "varying": lambda edge: ta.VaryingBlur(GRID, edge),
    "stack": lambda edge: ta.Stack([ta.Blur(PSF, edge), ta.Blur(OTHER, edge)], [0.005, 0.005]),
    "mixed stack": lambda edge: ta.Stack([ta.Blur(PSF, edge), ta.Mask(rand(SIDE, SIDE) > 0.8)]),
    "holes": lambda edge: ta.Mask(rand(SIDE, SIDE) > 0.2) @ ta.Blur(PSF, edge),
    "many holes": lambda edge: ta.Mask(rand(SIDE, SIDE) > 0.7) @ ta.Blur(OTHER, edge),
    "two blurs": lambda edge: ta.Blur(OTHER, edge) @ ta.Blur(PSF, edge),
    "binned": lambda edge: POOL @ ta.Blur(ta.psf.disk(4), edge),
    "sampled": lambda edge: (
        ta.FourierSampling(rand(SIDE, SIDE) < 0.9, domain="real") @ ta.Blur(OTHER, edge)
    ),
}


def both_kinds(make, dtype=torch.float32):
    """A real frame and periodic data of the same scene, as a batch of two, with that scene."""
    periodic, unknown = make("periodic"), make("unknown")
    blank = periodic(torch.zeros(1, 1, SIDE, SIDE, dtype=dtype))
    height, width = unknown.adjoint(blank).shape[2:]
    scene = photo(96, 96, dtype)[..., 10 : 10 + height, 20 : 20 + width]
    sharp = unknown.crop_to_frame(scene, blank)
    b = torch.cat([unknown(scene), periodic(sharp)])
    return b + noise(b, 0.005), sharp


@pytest.mark.filterwarnings("ignore:the result is far")
@pytest.mark.parametrize("kind", KINDS)
def test_each_sample_gets_the_boundary_that_it_has(kind, real_device):
    make = KINDS[kind]
    b = both_kinds(make)[0].to(real_device)
    layer = ta.ADMM(stop=ta.Fixed(2), learn_rho=True, cg=BRIEF).to(real_device)
    x = layer(b, make(None), sigma=0.005)
    assert layer.plan(b, make(None), sigma=0.005).real_frames.tolist() == [True, False]
    for row, edge in enumerate(("unknown", "periodic")):
        alone = b[row : row + 1]
        stated = layer(alone, make(edge), sigma=0.005)
        assert torch.equal(layer(alone, make(None), sigma=0.005), stated)
        assert_close(x[row : row + 1], stated, atol=2e-4, rtol=0)


@pytest.mark.parametrize("kind", ["downsample", "many holes"])
def test_the_edges_are_looked_at_on_the_device(kind, sim):
    b, layer = both_kinds(KINDS[kind])[0].to(sim), ta.ADMM(KINDS[kind](None))
    assert layer.plan(b, sigma=0.005).real_frames.tolist() == [True, False]


@pytest.mark.parametrize("kind", KINDS)
def test_no_boundary_simulates_periodically(kind):
    x = rand(1, 1, SIDE, SIDE)
    assert torch.equal(KINDS[kind](None)(x), KINDS[kind]("periodic")(x))


@pytest.mark.parametrize("model", [None, "photo", "general"])
@pytest.mark.parametrize("sigma", [None, 0.005])
def test_the_readme_restores_a_crop_that_scipy_blurred(model, sigma):
    scene = photo(128, 128)[..., 20:90, 30:100]
    b = torch.tensor(signal.convolve(scene[0, 0], PSF, "valid")).float()[None, None]
    b = b + noise(b, 0.005)
    sharp = ta.Blur(PSF, "unknown").crop_to_frame(scene, b)
    layer = ta.pretrained(model) if model else ta.ADMM()
    assert psnr(layer(b, ta.Blur(PSF), sigma=sigma), sharp) > psnr(b, sharp) + 4


@pytest.mark.parametrize("rank", [1, 3])
def test_signals_and_volumes(rank):
    psf = ta.psf.gaussian((7,) * rank, 1.5)
    ramp = sum(
        torch.meshgrid(*[torch.linspace(0, 1, 200 if rank == 1 else 26)] * rank, indexing="ij")
    )
    real = ta.Blur(psf, "unknown")(ramp[None, None])
    b = torch.cat([real, ta.Blur(psf)(real)])
    assert ta.ADMM(ta.Blur(psf)).plan(b + noise(b, 0.01)).real_frames.tolist() == [True, False]


def test_random_blurs_and_crops_are_told_apart():
    rng, generator, found = np.random.default_rng(0), torch.Generator().manual_seed(0), []
    layer = ta.ADMM(stop=ta.Fixed(1), rho1=1, rho2=1, backend="torch")
    for seed in range(60):
        psf, (top, left) = ta.psf.random(15, generator=generator), rng.integers(0, 50, 2)
        scene = photo(128, 128)[..., top : top + 78, left : left + 78]
        b = torch.cat([ta.Blur(psf, "unknown")(scene), ta.Blur(psf)(scene[..., 7:-7, 7:-7])])
        b = b + noise(b, 10 ** rng.uniform(-3, -1.5), seed)
        found.append(layer.plan(b, ta.Blur(psf)).real_frames.tolist())
    real, periodic = np.sum(found, 0)
    assert real >= 57
    assert periodic <= 2


def test_values_that_the_noise_model_leaves_out_are_not_looked_at():
    b, measured = both_kinds(KINDS["blur"])[0], rand(SIDE, SIDE) > 0.2
    layer = ta.ADMM(ta.Blur(PSF), noise=ta.GaussianNoise(0.005, mask=measured))
    assert layer.plan(b.where(measured, torch.nan)).real_frames.tolist() == [True, False]


def test_a_stated_boundary_is_obeyed_and_not_checked():
    b, sharp = both_kinds(KINDS["blur"])
    layer = ta.ADMM(ta.Blur(PSF, "periodic"), stop=ta.Fixed(10))
    assert layer.plan(b).real_frames is None
    wrapped = psnr(layer(b[:1], sigma=0.005), sharp)
    layer.operator.boundary = None
    assert "unknown, periodic (from the edges of b)" in repr(layer.plan(b))
    assert psnr(layer(b[:1], sigma=0.005), sharp) > wrapped + 8


def test_a_blur_after_an_operator_of_fixed_size_leaves_out_what_wraps():
    gains = 1 - 0.5 * torch.linspace(-1, 1, 96).square()
    scene = photo(96, 96) * gains
    b = ta.Blur(OTHER, "unknown")(scene[..., 7:61, 17:71])
    b, sharp = b + noise(b, 0.005), photo(96, 96)[..., 10:58, 20:68]
    layer, shading = ta.ADMM(stop=ta.Fixed(10)), ta.Mask(gains[20:68])
    ours, wrapped = (layer(b, ta.Blur(OTHER, e) @ shading, sigma=0.005) for e in (None, "periodic"))
    assert psnr(ours, sharp) > psnr(wrapped, sharp) + 4


def test_the_solution_of_a_mixed_batch_is_whole():
    b = both_kinds(KINDS["blur"], torch.float64)[0]
    layer, seen = ta.ADMM(ta.Blur(PSF), rho1=100, rho2=5), []
    both = layer.solve(b, sigma=0.005, iterates=True, callback=seen.append)
    assert [now.last for now in seen] == [False] * (int(both.iterations.max()) - 1) + [True]
    assert_close(torch.stack([now.x for now in seen]), both.iterates)
    assert torch.equal(both.scene, both.x)
    further = ta.ADMM(ta.Blur(PSF), rho1=100, rho2=5, stop=ta.Fixed(2))
    for row, edge in enumerate(("unknown", "periodic")):
        one, blur = b[row : row + 1], ta.Blur(PSF, edge)
        alone = layer.solve(one, blur, sigma=0.005)
        for name in ("x", "iterations", "converged", "residual"):
            assert_close(getattr(both, name)[row], getattr(alone, name)[0])
        assert_close(both.history.energy[-1, row], alone.history.energy[-1, 0])
        expected = further(one, blur, start=alone.state)
        assert_close(further(b, start=both.state)[row], expected[0])
        assert_close(further(one, start=tuple(layer.solve(one, sigma=0.005).state)), expected)


def test_a_periodic_start_for_a_real_frame_warns():
    b, layer = both_kinds(KINDS["blur"])[0], ta.ADMM(ta.Blur(PSF), stop=ta.Fixed(2))
    with pytest.warns(UserWarning, match="real frame, but start"):
        layer(b[:1], start=layer.solve(b[1:]).state)


def test_gradients_of_a_mixed_batch():
    b = both_kinds(KINDS["blur"], torch.float64)[0].requires_grad_()
    layer, psf = ta.ADMM(stop=ta.Fixed(3)), PSF.double().clone().requires_grad_()
    assert_gradients(lambda b, psf: layer(b, ta.Blur(psf), sigma=0.005), [b, psf], 1e-7, 1e-3)


def test_a_loss_takes_a_real_frame_for_one():
    b, layer, values = both_kinds(KINDS["blur"])[0][:1], ta.ADMM(stop=ta.Fixed(3)), []
    for edge in (None, "unknown"):
        torch.manual_seed(0)
        values.append(ta.losses.SelfSupervised()(layer, b, ta.Blur(PSF, edge), sigma=0.005))
    assert_close(*values)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace`")
@pytest.mark.parametrize("how", ["compile", "trace", "vmap"])
@pytest.mark.usefixtures("short_first_guess")
def test_a_graph_that_was_made_on_one_kind_serves_the_other(how):
    b, layer = both_kinds(KINDS["blur"])[0], ta.ADMM(ta.Blur(PSF), stop=ta.Fixed(2))

    def solve(b):
        return layer(b, sigma=0.005)

    graph = {
        "compile": lambda: torch.compile(solve, backend="eager", fullgraph=True),
        "trace": lambda: torch.jit.trace(solve, b[1:], check_trace=False),
        "vmap": lambda: lambda b: torch.vmap(solve)(b[None])[0],
    }[how]()
    for one in (b[1:], b[:1]):
        assert_close(graph(one), solve(one), atol=1e-4, rtol=0)


def test_an_open_boundary_is_saved_as_such(tmp_path):
    ta.save(ta.ADMM(ta.Downsample(PSF, 2)), tmp_path / "layer.pt")
    assert ta.load(tmp_path / "layer.pt").operator.boundary is None

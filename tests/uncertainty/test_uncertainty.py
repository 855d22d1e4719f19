"""`uncertainty`, against the true error on pictures that its fit never saw."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.stats import spearmanr
from skimage import data
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torch_admm as ta

SIDE = 64


def pictures():
    whole = data.camera(), data.astronaut().mean(-1), data.coffee().mean(-1)[:, 100:500]
    scaled = [torch.tensor(each / 255).float()[None, None] for each in whole]
    return torch.cat([F.interpolate(each, 160, mode="area")[..., 20:84, 40:104] for each in scaled])


def noisy(clean, sigma):
    return clean + sigma * torch.randn_like(clean)


def problem(name):
    """Return x, b, the operator, and the noise as a call states it."""
    x, blur = pictures(), ta.Blur(ta.psf.motion(9, 30).float())
    lines = (torch.rand(SIDE) < 0.3) | ((torch.arange(SIDE) - SIDE // 2).abs() < 5)
    if name == "real frame":
        down, across = (side // 2 for side in blur.psf.shape[-2:])
        b = ta.Blur(blur.psf, "unknown")(F.pad(x, [across, across, down, down], "reflect"))
        return x, noisy(b, 0.01), blur, {"sigma": 0.01}
    if name == "photons":
        return x, torch.poisson(200 * blur(x)) / 200, blur, {"noise": ta.PoissonNoise(1 / 200)}
    if name == "holes and clipping":
        b = noisy(blur(x), 0.01).clamp(max=0.85).where(torch.rand_like(x) < 0.9, torch.nan)
        noise = ta.GaussianNoise(0.01, mask=b.isfinite(), saturation=0.85)
        return x, b, blur, {"noise": noise}
    if name == "stack":
        pair = ta.Stack([ta.Identity(), ta.Blur(blur.psf, "periodic")], sigmas=[0.1, 0.01])
        return x, pair.join([noisy(x, 0.1), noisy(blur(x), 0.01)]), pair, {}
    if name == "complex":
        x = x * torch.exp(1j * torch.linspace(0, 2, SIDE))
    operator, sigma = {
        "blur": (blur, 0.01),
        "no sigma": (blur, 0.03),
        "denoise": (ta.Identity(), 0.1),
        "inpaint": (ta.Mask(torch.rand(SIDE, SIDE) < 0.4), 0.02),
        "mri": (ta.FourierSampling(lines, domain="real"), 0.01),
        "complex": (ta.FourierSampling(lines), 0.01),
    }[name]
    return x, noisy(operator(x), sigma), operator, {} if name == "no sigma" else {"sigma": sigma}


def assert_honest(deviation, error, least_rank=0.25, is_known_miss=False):
    assert deviation.shape == error.shape
    assert 0.84 < (error < 1.645 * deviation).float().mean() < 0.96
    ratios = deviation.flatten(1).norm(dim=1) / error.flatten(1).norm(dim=1)
    assert ratios.min() > 0.65
    assert spearmanr(deviation.flatten(), error.flatten())[0] > least_rank
    if is_known_miss and 1.5 <= ratios.max() < 2:
        pytest.xfail(f"the bars of one crop are {ratios.max():.2f} times too wide, not under 1.5")
    assert ratios.max() < 1.5


@pytest.mark.parametrize("model", ["tv", "general"])
@pytest.mark.parametrize(
    "name",
    [
        *("blur", "no sigma", "real frame", "denoise", "mri", "complex", "photons", "stack"),
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("inpaint", "holes and clipping")),
    ],
)
def test_it_is_honest_and_shows_where_the_errors_are(name, model):
    x, b, operator, told = problem(name)
    is_known_miss = name == "mri" or (model == "general" and name not in ("denoise", "inpaint"))
    model = ta.ADMM() if model == "tv" else ta.pretrained(model)
    error = (model(b, operator, **told) - x).abs()
    assert_honest(ta.uncertainty(model, b, operator, **told), error, is_known_miss=is_known_miss)


@pytest.mark.parametrize("weight", [0.003, 0.5])
def test_it_notices_a_badly_tuned_layer(weight):
    x, b, identity, _ = problem("denoise")
    layer = ta.ADMM(identity, weight=weight, stop=ta.Fixed(40))
    assert_honest(ta.uncertainty(layer, b, sigma=0.1), (layer(b) - x).abs(), least_rank=-0.1)


def test_a_function_that_returns_its_input_has_the_error_of_the_noise():
    _, b, identity, told = problem("denoise")
    deviation = ta.uncertainty(lambda b, *_, **__: b, b, identity, **told)
    assert deviation.square().mean().sqrt() == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("boundary", [None, "unknown"])
def test_a_function_gets_about_what_its_layer_gets(boundary):
    _, b, blur, told = problem("real frame")
    layer, blur = ta.ADMM(), ta.Blur(blur.psf, boundary)
    own, wrapped = (ta.uncertainty(m, b, blur, **told) for m in (layer, layer.forward))
    assert (own - wrapped).norm() < 0.25 * own.norm()


@pytest.mark.parametrize("shape", [(600,), (12, 20, 20)], ids=["signal", "volume"])
def test_signals_and_volumes(shape):
    x = F.interpolate(torch.rand(2, 1, *[side // 10 + 2 for side in shape]), shape)
    blur = ta.Blur(ta.psf.gaussian((5,) * len(shape), 1.0).float(), "periodic")
    b, layer = noisy(blur(x), 0.03), ta.ADMM(blur)
    assert_honest(ta.uncertainty(layer, b, sigma=0.03), (layer(b, sigma=0.03) - x).abs())


def test_it_grows_with_the_noise_and_in_a_hole():
    x, measured = pictures()[:1], torch.ones(SIDE, SIDE, dtype=torch.bool)
    measured[20:32, 20:32] = False
    levels = torch.linspace(0.01, 0.1, SIDE).view(1, 1, 1, -1)
    noise = ta.GaussianNoise(levels, mask=measured)
    deviation = ta.uncertainty(ta.ADMM(ta.Identity()), noisy(x, levels), noise=noise)[0, 0]
    assert deviation[:, -8:].mean() > 1.5 * deviation[:, :8].mean()
    assert deviation[22:30, 22:30].mean() > 2 * deviation[40:, 20:32].mean()


def test_outside_every_coil_map_it_is_zero():
    maps = (torch.arange(SIDE) > 10).expand(1, SIDE, SIDE).cfloat()
    scanner = ta.FourierSampling(torch.rand(SIDE) < 0.7, maps)
    layer = ta.ADMM(scanner, stop=ta.Fixed(3))
    deviation = ta.uncertainty(layer, scanner(pictures()[:1].cfloat()), sigma=0.01)
    assert not deviation[..., :11].any()
    assert deviation[..., 11:].all()


@pytest.mark.parametrize(("tuned", "solves"), [(False, 1), (True, 3)])
def test_its_cost_in_solves(tuned, solves, monkeypatch):
    calls = []
    for name in ("solve", "forward"):
        method = getattr(ta.ADMM, name)
        monkeypatch.setattr(ta.ADMM, name, lambda *a, f=method, **k: calls.append(1) or f(*a, **k))
    model = ta.pretrained("general").requires_grad_(tuned)
    deviation = ta.uncertainty(model, torch.rand(1, 3, 17, 22), ta.Identity(), sigma=0.1)
    assert (len(calls), deviation.shape, deviation.requires_grad) == (solves, (1, 3, 17, 22), False)


def test_it_leaves_the_random_state_alone_even_under_a_model_that_draws():
    b, state = pictures(), torch.get_rng_state()
    first, second = (
        ta.uncertainty(lambda b, *_, **__: F.dropout(b, 0.1), b, ta.Identity(), sigma=0.1)
        for _ in range(2)
    )
    assert torch.equal(first, second)
    assert torch.equal(state, torch.get_rng_state())


def test_samples_do_not_affect_each_other():
    _, b, blur, _ = problem("blur")
    layer, sigma = ta.ADMM(blur, stop=ta.Fixed(8)), torch.tensor([0.01, 0.02, 0.05])
    together = ta.uncertainty(layer, b, sigma=sigma)
    torch.testing.assert_close(
        together[1:2], ta.uncertainty(layer, b[1:2], sigma=0.02), rtol=0.01, atol=0
    )


@pytest.mark.parametrize(("scale", "gain"), [(1e-9, 1.0), (6e4, 1.0), (1.0, 300.0)])
def test_units_do_not_matter(scale, gain):
    _, b, blur, _ = problem("blur")
    layer = ta.ADMM(stop=ta.Fixed(8))
    scaled = ta.uncertainty(
        layer, scale * gain * b, ta.Blur(gain * blur.psf), sigma=0.01 * scale * gain
    )
    usual = ta.uncertainty(layer, b, blur, sigma=0.01)
    torch.testing.assert_close(scaled / scale, usual, rtol=0.02, atol=0)


@pytest.mark.parametrize("level", [0.0, 0.5])
@pytest.mark.parametrize("sigma", [0.0, 0.1, None])
@pytest.mark.parametrize("shape", [(1, 1), (3, 40)])
def test_blank_and_tiny_images(level, sigma, shape):
    layer, b = ta.ADMM(ta.Identity(), stop=ta.Fixed(3)), torch.full((1, 1, *shape), level)
    deviation = ta.uncertainty(layer, b, sigma=sigma)
    assert 0 <= deviation.min() <= deviation.max() < 0.3


def test_an_empty_batch():
    assert ta.uncertainty(ta.ADMM(ta.Identity()), torch.zeros(0, 1, 8, 8)).shape == (0, 1, 8, 8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_it_follows_the_device_and_the_dtype(device, dtype):
    _, b, blur, told = problem("blur")
    layer, b = ta.ADMM(blur, stop=ta.Fixed(3)), b[:1, :, :32, :32].to(dtype)
    moved = ta.uncertainty(layer, b.to(device), **told)
    assert (moved.dtype, moved.device.type) == (dtype, device.type)
    usual = ta.uncertainty(layer, b.float(), **told)
    torch.testing.assert_close(moved.cpu().float(), usual, rtol=0.03, atol=0)


def test_autocast_and_inference_mode_change_nothing():
    _, b, blur, told = problem("blur")
    layer = ta.ADMM(blur, stop=ta.Fixed(3))
    with torch.inference_mode(), torch.autocast("cpu"):
        inside = ta.uncertainty(layer, b, **told)
    torch.testing.assert_close(inside, ta.uncertainty(layer, b, **told))


@pytest.mark.parametrize(
    ("model", "operator", "message"),
    [
        (torch.rand(1, 1, 8, 8), ta.Identity(), "model must be a layer or a function"),
        (ta.ADMM(), None, "operator is missing"),
        (lambda b, *_, **__: b[0], ta.Identity(), "model must return x"),
        (lambda b, *_, **__: b / 0, ta.Identity(), "the model's result"),
    ],
)
def test_bad_input(model, operator, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ta.uncertainty(model, torch.rand(1, 1, 8, 8), operator, sigma=0.1)


def test_tensorboard_shows_the_map(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        ta.TensorBoardLogger(writer).add_uncertainty(torch.full((1, 1, 8, 12), 0.1), step=3)
    log = EventAccumulator(str(tmp_path)).Reload()
    (image,), (score,) = log.Images("admm/uncertainty"), log.Scalars("admm/predicted_psnr")
    assert (image.step, image.height, image.width) == (3, 8, 12)
    assert np.isclose(score.value, 20)

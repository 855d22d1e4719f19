"""`deconvolve`: quality with nothing to tune, every kind of input, and tiles."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from problems import alternating, assert_gradients, photo, psnr
from scipy import ndimage, signal
from skimage import data
from torch.testing import assert_close

import torch_admm as ta

PSF = ta.psf.motion(11, 30).numpy()


def scene(size=(160, 150), psf=PSF, sigma=0.005):
    """A frame of a larger scene, and its blurred version with no wrap-around."""
    whole = photo(*size, torch.float64)[0, 0].numpy()
    b = signal.convolve(whole, psf, "valid")
    top, left = ((n - 1) // 2 for n in psf.shape)
    sharp = whole[top : top + b.shape[0], left : left + b.shape[1]]
    return sharp, b + sigma * np.random.default_rng(0).standard_normal(b.shape)


@pytest.mark.parametrize("sigma", [0.001, 0.01, 0.05])
def test_it_matches_tv_tuned_on_the_original(sigma):
    sharp = photo(128, 128)[0, 0].numpy()
    b = (
        ndimage.convolve(sharp, PSF, mode="wrap")
        + np.float32(sigma) * torch.randn(128, 128).numpy()
    )
    weights = torch.tensor(0.6 * sigma**1.5) * 1.6 ** torch.arange(-3, 4)
    tuned = ta.ADMM(ta.Blur(PSF), weight=weights, stop=ta.Fixed(100))(
        torch.tensor(b).expand(7, 1, -1, -1)
    )
    assert (
        psnr(ta.deconvolve(b, PSF, boundary="periodic"), sharp)
        > max(psnr(x, sharp) for x in tuned) - 1
    )


def test_a_real_frame_does_not_ring():
    sharp, b = scene()
    unknown, periodic = (
        psnr(ta.deconvolve(b, PSF, boundary=kind), sharp) for kind in ("unknown", "periodic")
    )
    assert unknown > max(psnr(b, sharp) + 6, periodic + 3)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0, 0.001, 0.01])
@pytest.mark.parametrize(
    ("true", "assumed"),
    [
        (ta.psf.motion(21, 30), ta.psf.motion(22, 33)),
        (ta.psf.gaussian(5, 0.5),) * 2,
        (ta.psf.disk(4),) * 2,
    ],
)
def test_no_result_is_below_its_input(true, assumed, sigma):
    sharp, b = scene((256, 256), true.numpy(), sigma)
    assert psnr(ta.deconvolve(b, assumed), sharp) > psnr(b, sharp) + 0.5


def test_jpeg_costs_little():
    sharp, b = scene((256, 256), sigma=0.01)
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * b).clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=85)
    compressed = ta.deconvolve(np.asarray(Image.open(file)), PSF) / 255
    assert psnr(compressed, sharp) > psnr(ta.deconvolve(b, PSF), sharp) - 1.5


@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i4", "i8", "f2", "f4", "f8"])
def test_numpy_of_any_dtype_and_layout(dtype):
    values = np.rint(200 * scene((48, 40))[1].clip(0, 1))
    awkward = values[::-1].astype(dtype)[::-1]
    awkward.flags.writeable = False
    result = ta.deconvolve(awkward, PSF[::-1].copy()[::-1])
    assert isinstance(result, np.ndarray)
    assert result.dtype == {"f2": "f2", "f8": "f8", "i8": "f8"}.get(dtype, "f4")
    np.testing.assert_allclose(result, ta.deconvolve(values, PSF), atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.bfloat16, torch.float32])
def test_tensors(dtype, device):
    values = torch.tensor(np.rint(200 * scene((48, 40))[1].clip(0, 1)), device=device)
    result = ta.deconvolve(values.to(dtype), PSF)
    assert (result.dtype, result.device) == (
        dtype if dtype.is_floating_point else torch.float32,
        values.device,
    )
    assert_close(result, ta.deconvolve(values, PSF).to(result.dtype), atol=0.05, rtol=0.01)


@pytest.mark.parametrize("scale", [65535, 1e-6, 1e-25, 1e25])
def test_any_scale_of_image_and_psf(scale):
    b = scene((48, 40))[1].astype(np.float32)
    scaled = ta.deconvolve(b * np.float32(scale), 255 * PSF, bounds=(0, None))
    np.testing.assert_allclose(scaled / scale, ta.deconvolve(b, PSF, bounds=(0, None)), atol=1e-3)


def test_it_is_repeatable_and_leaves_the_random_state_alone():
    b, state = scene((48, 40))[1], torch.get_rng_state()
    for stop in (None, ta.GCV()):
        assert (ta.deconvolve(b, PSF, stop=stop) == ta.deconvolve(b, PSF, stop=stop)).all()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("shape", [(500,), (20, 24, 22)])
def test_signals_and_volumes(shape):
    rng, psf = np.random.default_rng(0), ta.psf.gaussian([9] * len(shape), 1.5).numpy()
    sharp = (ndimage.gaussian_filter(rng.standard_normal(shape), 3) > 0).astype(float)
    b = ndimage.convolve(sharp, psf, mode="reflect") + 0.005 * rng.standard_normal(shape)
    assert psnr(ta.deconvolve(b, psf), sharp) > psnr(b, sharp) + 3


def test_colour_with_a_psf_per_channel():
    sharp = data.astronaut()[40:200:2, 140:300:2] / 255
    psfs = np.stack([ta.psf.gaussian(9, width) for width in (0.8, 1.3, 1.8)], -1)
    b = np.stack(
        [ndimage.convolve(sharp[..., c], psfs[..., c], mode="reflect") for c in range(3)], -1
    )
    b += 0.01 * np.random.default_rng(0).standard_normal(b.shape)
    coupled = ta.deconvolve(b, psfs, channel_axis=-1)
    apart = np.stack([ta.deconvolve(b[..., c], psfs[..., c]) for c in range(3)], -1)
    assert psnr(coupled, sharp) > psnr(apart, sharp) + 0.3
    first = ta.deconvolve(b.transpose(2, 0, 1), psfs.transpose(2, 0, 1), channel_axis=0)
    np.testing.assert_allclose(first.transpose(1, 2, 0), coupled)


@pytest.mark.parametrize("value", [0, 7])
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (20, 20)])
def test_constant_and_tiny_images(value, shape):
    result = ta.deconvolve(np.full(shape, value, np.uint8), np.ones([min(n, 3) for n in shape]))
    np.testing.assert_allclose(result, np.full(shape, value), atol=1e-4)


def test_a_psf_in_a_large_field_of_zeros():
    b = scene((48, 40))[1]
    np.testing.assert_allclose(
        ta.deconvolve(b, np.pad(PSF, [(31, 30), (30, 30)])), ta.deconvolve(b, PSF)
    )


def test_gradients_reach_the_image_and_the_psf():
    b, psf = (torch.tensor(v, requires_grad=True) for v in (scene((20, 24))[1], PSF + 0.01))
    assert_gradients(lambda *v: ta.deconvolve(*v, psf_background=False), (b, psf), eps=1e-8)


def test_a_model_sees_integers_on_a_scale_of_one():
    pixels = np.rint(255 * scene((48, 40))[1].clip(0, 1)).astype(np.uint8)
    model = ta.ADMM(rho1=300, rho2=10, stop=ta.Fixed(3), learn_rho=True)
    expected = model(torch.tensor(pixels / 255).float()[None, None], ta.Blur(PSF, "unknown"))
    np.testing.assert_allclose(
        ta.deconvolve(pixels, PSF, model=model) / 255, expected.detach()[0, 0], atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("boundary", "tile"), alternating(["unknown", "periodic"], [100, (70, 400)])
)
def test_tiles_leave_no_seam(boundary, tile):
    sharp, b = scene((300, 280))
    if boundary == "periodic":
        b = (
            b
            - signal.convolve(photo(300, 280)[0, 0], PSF, "valid")
            + ndimage.convolve(sharp, PSF, mode="wrap")
        )
    firsts = []
    tiled = ta.deconvolve(
        b, PSF, boundary=boundary, tile=tile, callback=lambda p: firsts.append(p.iteration == 1)
    )
    whole = ta.deconvolve(b, PSF, boundary=boundary)
    assert sum(firsts) == (9 if tile == 100 else 5)
    assert abs(psnr(tiled, sharp) - psnr(whole, sharp)) < 0.1
    # The frame's own edges are barely measured, and may differ. The seams lie well inside.
    inside = (slice(20, -20),) * 2
    assert np.abs(tiled - whole)[inside].max() < 0.02
    assert psnr(tiled[inside], whole[inside]) > 50


def test_a_volume_in_tiles():
    rng, psf = np.random.default_rng(0), ta.psf.gaussian((5, 5, 5), 0.8).numpy()
    sharp = (ndimage.gaussian_filter(rng.standard_normal((20, 60, 50)), 2) > 0).astype(np.float32)
    b = ndimage.convolve(sharp, psf) + np.float32(0.01) * rng.standard_normal(
        sharp.shape, np.float32
    )
    assert psnr(ta.deconvolve(b, psf, tile=30), sharp) > psnr(ta.deconvolve(b, psf), sharp) - 0.1


@pytest.mark.slow
def test_reference_cases_and_captures(reference_data, run_script):
    printed = run_script("scripts/benchmarks/quality.py", reference_data, "--quick")
    assert printed.count(" met") == 8, printed


@pytest.mark.parametrize(("sigma", "least"), [(0.003, 45), (0.1, 22)])
def test_with_no_blur_texture_stays_and_strong_noise_goes(sigma, least):
    sharp = data.grass()[:128, :128] / 255
    b = sharp + sigma * np.random.default_rng(0).standard_normal(sharp.shape)
    assert -10 * np.log10(np.mean((ta.deconvolve(b, [[1.0]]) - sharp) ** 2)) > least


def test_with_no_blur_texture_does_not_pass_for_photon_noise():
    light = np.linspace(0, 1, 256) ** 3 + 0.05
    grain = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((256, 256)), 0.55)
    sharp = light + 0.1 * grain * light**0.5
    x, report = ta.deconvolve(sharp, [[1.0]], full_output=True)
    assert report.gain == (None,)
    assert psnr(x, sharp) > 45
    counts = np.random.default_rng(0).poisson(500 * light, (256, 256))
    assert ta.deconvolve(counts, [[1.0]], full_output=True)[1].gain[0] == pytest.approx(1, rel=0.2)

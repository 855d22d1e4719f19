"""`deconvolve` on what real instruments give: it finds each fault, and none that is not there."""

import numpy as np
import pytest
import torch
from problems import photo, psnr
from scipy import ndimage, signal

import torch_admm as ta

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PSF = ta.psf.motion(11, 30).numpy()
SHARP = photo(128, 128)[0, 0].numpy()
ROWS, COLUMNS = np.indices(SHARP.shape)
CHANCE = np.random.default_rng(1).random(SHARP.shape)


def blurred(x, psf=PSF):
    padded = np.pad(x, [(n // 2, n // 2) for n in psf.shape], "reflect")
    return signal.fftconvolve(padded, psf, "valid")


def captured(x, psf=PSF, sigma=0.004):
    noise = sigma * np.random.default_rng(0).standard_normal(x.shape)
    return (blurred(x, psf) + noise).astype(np.float32)


B = captured(SHARP)


def restored(image, psf=PSF, **options):
    return ta.deconvolve(image, psf, full_output=True, **options)


@pytest.fixture(scope="module")
def clean_score():
    return psnr(ta.deconvolve(B, PSF), SHARP)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrong", "value"),
    [
        (CHANCE < 0.002, 1),
        ((ROWS == 60) & (COLUMNS == 70), 1e4),
        (CHANCE < 0.002, np.where(CHANCE < 0.0003, 1e30, 1)),
        ((ROWS == 0) & (COLUMNS == 127), -50),
        (COLUMNS == 40, 0),
        (ROWS == 90, B + 0.1),
        ((ROWS == COLUMNS // 2 + 5) & (COLUMNS < 50), B + 0.6),
        (CHANCE < 0.02, np.where(CHANCE < 0.01, 0, 1)),
    ],
    ids=["hot", "very hot", "absurd", "corner", "dead column", "warm row", "streak", "impulses"],
)
def test_outliers_are_found_and_cost_little(wrong, value, clean_score):
    faulty = np.where(wrong, value, B).astype(np.float32)
    x, report = restored(faulty)
    assert psnr(x, SHARP) > clean_score - 1
    assert 0.7 * wrong.sum() <= report.outliers <= 1.2 * wrong.sum()


@pytest.mark.parametrize("kind", ["mask", "tensor mask", "nan", "inf", "masked array"])
def test_missing_values_are_filled_in(kind, clean_score):
    holes = (CHANCE < 0.05) | ((ROWS // 4 == 5) & (COLUMNS // 4 == 5))
    junk = np.where(holes, {"nan": np.nan, "inf": np.inf}.get(kind, -9999), B)
    mask = {"mask": ~holes, "tensor mask": torch.tensor(~holes).float()}.get(kind)
    x, report = restored(
        np.ma.array(junk, mask=holes) if kind == "masked array" else junk, mask=mask
    )
    assert psnr(x, SHARP) > clean_score - 0.6
    assert (report.missing, report.outliers) == (holes.sum(), 0)


@pytest.mark.parametrize(
    ("seen", "fill"),
    [(COLUMNS >= 9, 0), (np.hypot(ROWS - 64, COLUMNS - 64) < 70, 0), (ROWS < 100 + COLUMNS / 9, 1)],
)
def test_margins_are_left_out_and_come_back(seen, fill):
    x, report = restored(np.where(seen, B, fill).astype(np.float32))
    assert psnr(x[seen], SHARP[seen]) > psnr(ta.deconvolve(B, PSF)[seen], SHARP[seen]) - 1.5
    assert (x[~seen] == fill).all()
    assert (report.margins, report.saturation) == ((~seen).sum(), (None,))


def test_twelve_bits_in_sixteen_are_seen_to_saturate():
    pixels = np.rint(4095 * captured(1.5 * SHARP)).clip(0, 4095).astype(np.uint16)
    truth = (1.5 * SHARP).clip(0, 1)
    x, report = restored(pixels)
    unaware, turned_off = restored(pixels, saturation=False, outliers=False)
    assert (report.saturation, turned_off.saturation) == ((4095,), (None,))
    assert psnr((x / 4095).clip(0, 1), truth) > psnr((unaware / 4095).clip(0, 1), truth) + 2
    assert restored(pixels, saturation=4000)[1].saturation == (4000,)


def test_a_stated_level_holds_although_float32_rounds_it_down():
    b = captured(1.6 * SHARP).clip(max=0.988)
    assert float(b.max()) < 0.988
    x, exact = (ta.deconvolve(b, PSF, saturation=level) for level in (0.988, float(b.max())))
    np.testing.assert_allclose(x, exact, atol=1e-5)


def test_lights_spread_no_ripples():
    night = 0.3 * SHARP
    night[30:33, 40:43] = night[90:93, 80:83] = 40
    far = ~ndimage.binary_dilation(night > 1, iterations=5)
    x, _ = restored(captured(night).clip(0, 1))
    assert psnr(x[far], night[far]) > 35
    assert x[31, 41] > 1


def stars(ground):
    rng, x = np.random.default_rng(2), np.full((96, 96), float(ground))
    x[tuple(rng.integers(8, 88, (2, 15)))] += 10 ** rng.uniform(3, 5, 15)
    return x


@pytest.mark.slow
@pytest.mark.parametrize(
    "psf", [ta.psf.gaussian(7, 0.7), ta.psf.disk(3), PSF], ids=["sharp", "disk", "motion"]
)
def test_stars_highlights_and_true_black_are_no_faults(psf):
    psf, rng = np.asarray(psf), np.random.default_rng(0)
    moon = SHARP * (np.hypot(ROWS - 64, COLUMNS - 64) < 45)
    glints = np.where(CHANCE < 0.001, 4, 0.5 * SHARP)
    for image in (
        rng.poisson(blurred(stars(0), psf).clip(0)),
        captured(stars(50), psf, 5),
        np.rint(255 * blurred(moon, psf)).astype(np.uint8),
        captured(glints, psf),
    ):
        report = restored(image, psf)[1]
        assert (report.outliers, report.margins, report.missing) == (0, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "offset", "read_noise"), [(1, 0, 0), (3, 500, 4)])
@pytest.mark.parametrize("prior", [None, "emission"])
def test_counts_keep_their_flux_and_their_floor(gain, offset, read_noise, prior, device):
    rng, psf, truth = (
        np.random.default_rng(0),
        ta.psf.gaussian(13, 1.5).numpy(),
        np.zeros((128, 128)),
    )
    for i, j in ((30, 30), (40, 95), (100, 60)):
        truth[np.hypot(ROWS - i, COLUMNS - j) < 7] = 40
    counts = rng.poisson(blurred(truth, psf).clip(0))
    b = gain * counts + offset + read_noise * rng.standard_normal(truth.shape)
    x, report = restored(torch.tensor(b, device=device).float(), psf, prior=prior)
    x = (x.cpu().numpy() - offset) / gain
    assert report.gain[0] == pytest.approx(gain, rel=0.35)
    assert x.min() >= -read_noise / gain
    assert psnr(x, truth) > psnr(counts, truth) + 2
    near = (slice(15, 45),) * 2
    assert x[near].sum() == pytest.approx(((b - offset) / gain)[near].sum(), rel=0.02)


def test_stars_do_not_ring():
    psf, truth = ta.psf.gaussian(13, 1.5).numpy(), stars(100)
    x, _ = restored(captured(truth, psf, 10), psf)
    assert x.min() > 80
    assert psnr(x, truth) > psnr(blurred(truth, psf), truth) + 8


def test_a_gain_can_be_stated_or_turned_off():
    b = np.random.default_rng(0).poisson(300 * blurred(SHARP))
    assert restored(b)[1].gain[0] == pytest.approx(1, rel=0.2)
    assert [restored(b, gain=gain)[1].gain for gain in (2, False)] == [(2,), (None,)]
    assert restored(B)[1].gain == (None,)


@pytest.mark.slow
@pytest.mark.parametrize("width", [4, 8])
@pytest.mark.parametrize("kind", ["steps", "peaks", "smooth"])
def test_a_signal_gets_the_model_that_suits_it(kind, width):
    rng, t, psf = (
        np.random.default_rng(0),
        np.arange(500),
        ta.psf.gaussian([8 * width + 1], width).numpy(),
    )
    truth = {
        "steps": np.repeat(rng.random(10), 50),
        "peaks": sum(np.exp(-(((t - at) / 5) ** 2) / 2) for at in (100, 260, 280)) + 2,
        "smooth": np.sin(t / 9) * np.cos(t / 40),
    }[kind]
    b = captured(truth, psf, 0.003)
    x, report = restored(b, psf)
    assert report.method == (kind,)
    assert psnr(x, truth) > psnr(restored(b, psf, prior="tv")[0], truth) + 3
    if width == 4:
        assert psnr(restored(b, psf, prior=kind)[0], truth) > psnr(x, truth) - 1


def test_a_dim_channel_gets_its_own_noise_level():
    pair = np.stack([1000 * captured(SHARP[::-1]), B])
    x, report = restored(pair, channel_axis=0)
    np.testing.assert_allclose(x[1], ta.deconvolve(B, PSF), atol=1e-4)
    assert report.sigma == pytest.approx((4, 0.004), rel=0.3)


@pytest.mark.parametrize("prior", [None, ta.TotalVariation()])
def test_a_bound_that_is_never_reached_changes_nothing(prior):
    steps = []
    bounded = ta.deconvolve(B + 2000, PSF, prior=prior, bounds=(0, None), callback=steps.append)
    np.testing.assert_array_equal(bounded, ta.deconvolve(B + 2000, PSF, prior=prior))
    assert sum(step.last for step in steps) == 1


def test_a_bound_that_is_reached_on_an_offset_still_helps():
    text = (SHARP > 0.4) + 2000.0
    b = captured(text - 2000, sigma=0.01).astype(float) + 2000
    bounded, free = (ta.deconvolve(b, PSF, bounds=box) for box in ((2000, 2001), None))
    assert psnr(bounded, text) > psnr(free.clip(2000, 2001), text) + 1


def test_a_psf_deeper_than_the_stack():
    scene, psf = np.zeros((24, 32, 32)), ta.psf.gaussian((15, 7, 7), 1.6).numpy()
    scene[10:14, 8:16, 12:22] = 1
    b, truth = captured(scene, psf)[7:17], scene[7:17]
    assert psnr(restored(b, psf)[0], truth) > psnr(b, truth) + 3


@pytest.mark.parametrize("sigma", [0.0003, 0.001, 0.003])
@pytest.mark.parametrize("width", [0.2, 0.3])
def test_with_next_to_no_blur_the_result_is_no_worse(width, sigma):
    psf = ta.psf.gaussian(3, width).numpy()
    b = captured(SHARP, psf, sigma)
    assert psnr(restored(b, psf)[0], SHARP) > psnr(b, SHARP) - 0.05


@pytest.mark.parametrize(
    ("stated", "message", "origin"),
    [
        (np.fft.ifftshift(np.pad(PSF, 6)), "psf_origin='corner'", "corner"),
        (np.pad(PSF, [(0, 14), (8, 0)]), "by (-7.0, 4.0) pixels", "centroid"),
        (np.pad(PSF, [(0, 14), (8, 0)]), "shifted", (PSF.shape[0] // 2, PSF.shape[1] // 2 + 8)),
    ],
)
def test_a_psf_with_another_origin(stated, message, origin):
    with pytest.warns(UserWarning, match="psf|explain") as caught:
        restored(B, stated)
    assert message in str(caught[0].message)
    np.testing.assert_allclose(restored(B, stated, psf_origin=origin)[0], restored(B)[0], atol=1e-4)


@pytest.mark.parametrize(
    "options", [{"psf": ta.psf.gaussian(49, 8)}, {"sigma": 1e-4}, {"bounds": (0.3, 0.6)}], ids=list
)
def test_a_result_that_does_not_explain_the_data_says_so(options):
    soft = ta.psf.gaussian(13, 1.5).numpy()
    with pytest.warns(UserWarning, match="does not explain the data.*PSF may be too wide"):
        restored(captured(SHARP, soft, 0.01), **{"psf": soft, **options})


@pytest.mark.slow
def test_faults_in_tiles(device):
    faulty = np.where(CHANCE < 0.002, 3, np.where(CHANCE > 0.99, np.nan, B.clip(0, 0.8)))
    faulty = torch.tensor(faulty, dtype=torch.float32, device=device)
    (whole, report), (tiled, tiled_report) = (restored(faulty, tile=size) for size in (None, 64))
    assert (tiled_report.tiles, tiled_report.outliers) == (4, report.outliers)
    truth = SHARP.clip(0, 0.8)
    assert psnr(tiled.clamp(max=0.8), truth) > psnr(whole.clamp(max=0.8), truth) - 0.2


def test_a_tile_with_nothing_measured():
    wide = np.tile(B, (1, 3))
    wide[:, 100:] = np.nan
    assert np.isfinite(restored(wide, tile=(128, 64))[0]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.ones((5, 5))}, r"mask must have the image's shape.*\(5, 5\)"),
        ({"mask": np.zeros(B.shape)}, "mask is True where"),
        ({"gain": -1}, "gain must be"),
        ({"saturation": "high"}, "saturation must be"),
        ({"outliers": 3}, "outliers must be True or False"),
        ({"psf_origin": (99, 0)}, "psf_origin must be"),
        ({"prior": "peaks"}, "for a 1-D signal"),
        ({"prior": "emission", "stop": ta.Fixed(3)}, "fixed depth"),
    ],
)
def test_errors(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        restored(B, **options)


def test_no_specks_are_left_around_a_star():
    rng, stars = np.random.default_rng(0), np.zeros((160, 160))
    stars[20::40, 20::40] = 3000
    psf = ta.psf.gaussian(21, 2.8).numpy()
    b = rng.poisson(ndimage.convolve(stars, psf) + 70).astype("f4")
    x = ta.deconvolve(b, psf, prior="emission")
    beside = ndimage.distance_transform_edt(stars == 0)
    assert np.quantile(abs(x - np.median(x))[(beside > 4) & (beside < 12)], 0.99) < 5

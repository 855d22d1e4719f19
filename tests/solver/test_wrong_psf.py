"""A PSF that b contradicts outright gives a soft result, and no ruined one."""

import pytest
import torch
from scipy import ndimage
from skimage import data

import torch_admm as ta

SHARP = data.astronaut().mean(-1)[40:168, 150:278] / 255
MODELS = {"tv": ta.ADMM, "photo": lambda: ta.pretrained("photo")}
MODELS["general"] = lambda: ta.pretrained("general")


def captured(scene, psf, mode="wrap"):
    b = torch.tensor(ndimage.convolve(scene, psf.numpy(), mode=mode)).float()[None, None]
    return b + 0.005 * torch.randn_like(b)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("mode", ["wrap", "mirror"])
@pytest.mark.parametrize("sigma", [0.005, None])
def test_a_psf_that_is_three_times_too_wide(model, mode, sigma):
    b = captured(SHARP, ta.psf.gaussian(9, 1.0), mode)
    with pytest.warns(UserWarning, match="the PSF is too wide"):
        x = MODELS[model]()(b, ta.Blur(ta.psf.gaussian(25, 3.0)), sigma=sigma)
    assert (x - torch.tensor(SHARP)).square().mean().sqrt() < 0.5 * SHARP.std()


@pytest.mark.parametrize("model", [None, "general"])
def test_deconvolve_survives_it_too(model):
    b = captured(SHARP, ta.psf.gaussian(9, 1.0), "mirror")[0, 0].numpy()
    x = ta.deconvolve(b, ta.psf.gaussian(25, 3.0), model=model and ta.pretrained(model))
    assert (x - SHARP).std() < 0.5 * SHARP.std()


@pytest.mark.parametrize("mode", ["wrap", "mirror"])
@pytest.mark.parametrize(
    "psf",
    [ta.psf.gaussian(25, 3.0), ta.psf.disk(4), ta.psf.motion(15, 0), ta.psf.gaussian(5, 0.6)],
    ids=["wide", "disk", "streak", "mild"],
)
def test_a_right_psf_keeps_the_given_sigma_whatever_the_scene(psf, mode):
    rows = torch.arange(128.0)
    noise, stars = torch.rand(128, 128), (torch.rand(128, 128) < 0.003).float()
    odd = noise, stars, (0.9 * rows).sin().expand(128, -1), (rows // 3 + rows[:, None] // 3) % 2
    b = torch.cat([captured(scene, psf, mode) for scene in (SHARP, *(v.numpy() for v in odd))])
    plan = ta.pretrained("general").plan(b, ta.Blur(psf), sigma=0.005)
    assert plan.sigma.tolist() == pytest.approx([0.005] * 5)


def test_the_papers_algorithm_is_left_alone():
    b, blur = captured(SHARP, ta.psf.gaussian(9, 1.0)), ta.Blur(ta.psf.gaussian(25, 3.0))
    assert ta.ADMM(blur, rho1=100, rho2=10).plan(b, sigma=0.005).sigma == 0.005
    with pytest.warns(UserWarning, match="sigma is raised"):
        assert ta.ADMM(blur).plan(b, sigma=0.005).sigma > 0.01

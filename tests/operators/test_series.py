"""`FourierSampling(dims=)`, for scans that follow each other in time."""

import numpy as np
import pytest
import torch
from problems import noise, photo, psnr, rand
from torch.testing import assert_close

import torch_admm as ta


def beating(frames=6, side=32):
    """A still scene with a disc that swells, (1, 1, frames, side, side)."""
    distance = (torch.stack(torch.meshgrid(*[torch.arange(side)] * 2, indexing="ij")) - 14.0).norm(
        dim=0
    )
    radii = 4 + 2 * torch.linspace(0, 3, frames).sin()
    return (photo(side, side)[:, :, None] + 0.5 * (distance < radii[:, None, None])) + 0j


def lines(frames=6, side=32):
    return (rand(frames, side, 1) < 0.25) | ((torch.arange(side) - side // 2).abs() < 2)[:, None]


@pytest.mark.parametrize("maps", [None, (3, 5, 6), (2, 3, 5, 6), (1, 3, 4, 5, 6)], ids=str)
@pytest.mark.parametrize("centred", [True, False])
def test_each_frame_is_a_scan_of_its_own(maps, centred):
    mask, x = rand(4, 5, 6) > 0.4, rand(2, 1, 4, 5, 6) + 1j * rand(2, 1, 4, 5, 6, seed=1)
    maps = maps and rand(*maps, seed=2) + 0.5j
    A = ta.FourierSampling(mask, maps, centred=centred, dims=2)
    for t in range(4):
        own = maps[:, :, t] if maps is not None and maps.ndim == 5 else maps
        assert_close(A(x)[:, :, t], ta.FourierSampling(mask[t], own, centred=centred)(x[:, :, t]))
    assert ta.check_adjoint(A, x) < 1e-12
    found = A.prox(x, b := A(x.flip(2)), 3.0)
    assert_close(3 * A.adjoint(A(found) - b), x - found, atol=1e-7, rtol=0)


@pytest.mark.parametrize("prior", [ta.TotalVariation, ta.Sparsity])
@pytest.mark.parametrize("domain", ["real", "complex"])
def test_its_steps_equal_those_of_a_users_function(prior, domain):
    A = ta.FourierSampling(lines(3, 6), domain=domain, dims=2)
    b, layer = A(beating(3, 6).cdouble()), ta.ADMM(prior=prior(), rho1=30, rho2=7, stop=ta.Fixed(3))
    wrapped = ta.LinearOperator(A, A.adjoint, domain=domain)
    assert_close(layer(b, A), layer(b, wrapped), atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("error")
def test_a_series_is_restored_better_than_its_frames_alone():
    x, A = beating(), ta.FourierSampling(lines(), dims=2)
    b = A(x) + lines() * noise(x, 0.01)
    apart = ta.ADMM(ta.FourierSampling(lines()[:, None]))(b[0].transpose(0, 1), sigma=0.01)
    truth = x.abs()[0, 0].numpy()
    together = psnr(ta.ADMM(A)(b, sigma=0.01).abs()[0, 0], truth)
    assert together > psnr(apart.abs()[:, 0], truth) + 2


@pytest.mark.parametrize("centred", [True, False])
def test_a_series_that_is_taken_for_a_volume_is_named(centred, recwarn):
    mask = lines() if centred else np.fft.ifftshift(lines(), 1)
    series, unsaid, volume = (
        ta.FourierSampling(mask, centred=centred, dims=n) for n in (2, None, 3)
    )
    unsaid.check_measurements(volume(beating()))
    series.check_measurements(series(beating()))
    assert not recwarn
    with pytest.warns(UserWarning, match="series of 2-D scans.*dims=2"):
        unsaid.check_measurements(series(beating()))


def test_too_many_dims_are_refused():
    with pytest.raises(ValueError, match="dims must be at most the 2 spatial axes"):
        ta.FourierSampling([1], dims=3)(rand(1, 1, 4, 4))

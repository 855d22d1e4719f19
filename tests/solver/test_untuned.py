"""What the layer does by itself where nobody has chosen or learned its numbers."""

import pytest
import torch
from problems import blurred_photo, noise, photo, psnr, rand
from torch.testing import assert_close

import torch_admm as ta

BY_CG = ta.ConjugateGradient(tol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_a_masked_blur_needs_no_conjugate_gradients(boundary, device):
    sharp, blur = photo(70, 70), ta.Blur(ta.psf.gaussian(7, 1.2), boundary)
    b = blur(sharp) + noise(blur(sharp), 0.005)
    sharp = sharp if boundary == "periodic" else sharp[..., 3:-3, 3:-3]
    mask = rand(*b.shape) > 0.1
    A, b = (ta.Mask(mask) @ blur).to(device), b.where(mask, torch.nan).to(device)
    # With σ both stop by the same rule.
    fast, slow = (ta.ADMM(A, cg=cg).solve(b, sigma=0.005) for cg in (None, BY_CG))
    assert not fast.history.cg_iterations.any()
    assert slow.history.cg_iterations.all()
    assert psnr(fast.x, sharp.numpy()) > psnr(slow.x, sharp.numpy())
    assert_close(ta.ADMM(A)(b, sigma=0.005), fast.x)


@pytest.mark.slow
def test_sparse_and_full_masks_in_one_batch_do_not_affect_each_other():
    _, blur, b = blurred_photo(32, 32, dtype=torch.float64)
    masks = rand(2, 1, 32, 32) > torch.tensor([0.1, 0.8])[:, None, None, None]
    together = ta.ADMM(ta.Mask(masks) @ blur).solve(b.expand(2, -1, -1, -1), sigma=0.01)
    assert together.history.cg_iterations[0].bool().tolist() == [False, True]
    for i in range(2):
        alone = ta.ADMM(ta.Mask(masks[i : i + 1]) @ blur).solve(b, sigma=0.01)
        assert_close(alone.x[0], together.x[i])
        assert_close(alone.history.energy[-1, 0], together.history.energy[-1, i])


@pytest.mark.slow
@pytest.mark.parametrize("stop", [ta.Discrepancy(), ta.Fixed(8)], ids=str)
@pytest.mark.parametrize(
    ("prior", "bounds"),
    [(ta.TotalVariation, (0, None)), (ta.Framelet, (0, None)), (ta.Framelet, None)],
)
@pytest.mark.parametrize("masked", [False, True])
def test_an_offset_costs_nothing(masked, prior, bounds, stop):
    sharp, A, b = blurred_photo(dtype=torch.float64)
    A = ta.Mask(rand(64, 64) > 0.6) @ A if masked else A
    plain = ta.ADMM(A, prior(), stop=stop, bounds=bounds and (-500, None))(b)
    raised = ta.ADMM(A, prior(), stop=stop, bounds=bounds)(b + 500) - 500
    assert psnr(raised, sharp.numpy()) > psnr(plain, sharp.numpy()) - 0.5


@pytest.mark.parametrize("stop", [ta.Discrepancy(), ta.GCV()], ids=str)
def test_a_bound_that_is_never_reached_changes_nothing(stop):
    _, A, b = blurred_photo(dtype=torch.float64)
    b, steps = torch.cat([b + 2000, b - 0.2]), []
    free, bounded = (ta.ADMM(A, stop=stop, bounds=box) for box in (None, (0, None)))
    assert_close(bounded(b)[0], free(b)[0])
    assert_close(bounded(b)[1], bounded(b[1:])[0])
    assert bounded(b).min() == 0 > free(b).min()
    solution = bounded.solve(b[:1], callback=steps.append)
    assert len(steps) == solution.iterations
    assert (bounded(b[:1], start=solution.state) - solution.x).abs().mean() < 0.02


def test_a_psf_deeper_than_the_stack():
    scene = torch.zeros(1, 1, 18, 20, 20)
    scene[..., 7:11, 6:12, 8:14] = 1
    blur = ta.Blur(ta.psf.gaussian((11, 5, 5), 1.5), "unknown")
    b, sharp = blur(scene), scene[..., 5:-5, 2:-2, 2:-2].numpy()
    assert psnr(ta.ADMM(blur)(b + noise(b, 0.002)), sharp) > psnr(b, sharp) + 4
    with pytest.raises(ValueError, match="larger than the data"):
        ta.ADMM(ta.Blur(blur.psf))(b)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.25])
@pytest.mark.parametrize("name", ["identity", "mask", "downsample"])
def test_the_defaults_are_within_a_decibel_of_tv_with_its_best_weight(name, sigma):
    sharp = photo(96, 96)
    A = {
        "identity": ta.Identity(),
        "mask": ta.Mask(rand(96, 96) > 0.5),
        "downsample": ta.Downsample(ta.psf.gaussian(7, 1.0), 2),
    }[name]
    b = A(sharp) + noise(A(sharp), sigma)
    weights = [sigma * factor for factor in (0.06, 0.12, 0.25, 0.4, 0.6, 0.9)]
    best = max(psnr(ta.ADMM(A, weight=w, stop=ta.Fixed(40))(b), sharp) for w in weights)
    assert psnr(ta.ADMM(A)(b, sigma=sigma), sharp) > best - 1

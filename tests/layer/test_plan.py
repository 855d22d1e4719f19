"""`layer.plan` tells what a call does, and `solve` can leave out its details."""

import pytest
import torch
from problems import OPERATORS, SHAPE, blurred_photo, noise, photo, rand
from torch.testing import assert_close

import torch_admm as ta

LAYERS = {
    "untuned": ta.ADMM,
    "paper": lambda: ta.ADMM(rho1=50, rho2=5),
    "weight": lambda: ta.ADMM(weight=0.02, stop=ta.Fixed(3)),
    "bounds": lambda: ta.ADMM(bounds=(-5, 5)),
    "network": lambda: ta.ADMM(prior=ta.GeneralPrior(2, 4), stop=ta.Fixed(2), learn_rho=True),
}


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("operator", ["blur", "mask", "matrix", "masked blur"])
def test_the_plan_is_what_the_solve_does(layer, operator):
    layer, A = LAYERS[layer](), OPERATORS[operator]()
    b = A(rand(*SHAPE)).float()
    plan, solution = (f(b, A, sigma=torch.tensor([0.3, 0.4])) for f in (layer.plan, layer.solve))
    history = solution.history
    assert_close(
        [plan.rho1, plan.rho2, plan.sigma], [history.rho1[0], history.rho2[0], solution.sigma]
    )
    assert (plan.x_update == "conjugate gradients") == history.cg_iterations.any()
    for name in ("rho1", "rho2"):
        assert f"{name}      {getattr(history, name)[0, 0]:.4g}, " in str(plan)


def test_it_takes_no_step():
    class Refusing(ta.TotalVariation):
        def prox(self, v, rho):
            raise AssertionError

    _, blur, b = blurred_photo()
    plan = ta.ADMM(blur, Refusing()).plan(b)
    assert plan.sigma.item() == pytest.approx(0.01, rel=0.3)
    assert_close(plan.delta, 64 * plan.sigma)
    assert "(estimated)" in str(plan)
    assert "no kernel for Refusing" in plan.backend


def test_it_names_each_start():
    _, blur, b = blurred_photo(32, 32)
    grid, holes = ta.VaryingBlur(rand(2, 2, 3, 3) / 4), ta.Mask(rand(32, 32) > 0.5)
    network, plain = (
        ta.ADMM(prior=ta.NetworkPrior(2, 4), stop=ta.Fixed(2)),
        ta.ADMM(stop=ta.Fixed(2)),
    )
    starts = {
        "zero": plain.plan(b, blur),
        "the given state": plain.plan(b, blur, start=plain.solve(b, blur).state),
        "any large offset": ta.ADMM(blur, ta.Framelet()).plan(b),
        "the shading of b": plain.plan(b, grid),
        "a linear estimate": network.plan(b, blur),
        "the smoothest x that fits b": network.plan(b, holes),
    }
    assert [plan.start for plan in starts.values()] == list(starts)


def test_it_shows_what_depends_on_the_sample():
    masks = torch.stack([rand(32, 32) > 0.7, rand(32, 32) > 0.1])[:, None]
    layer = ta.ADMM(ta.Mask(masks) @ ta.Blur(ta.psf.disk(2)), bounds=(0, 1))
    shown = str(layer.plan(layer.operator(rand(2, 1, 32, 32)), sigma=0.05))
    assert "samples [1], whose mask moves" in shown
    assert "bounds    (0.0, 1.0), once a solve without them" in shown


def test_it_refuses_what_a_call_refuses_and_an_empty_batch():
    layer = ta.ADMM(ta.Blur(ta.psf.disk(2)))
    with pytest.raises(ValueError, match="b must be finite"):
        layer.plan(torch.full((1, 1, 8, 8), torch.nan))
    with pytest.raises(ValueError, match="b must hold a sample"):
        layer.plan(torch.zeros(0, 1, 8, 8))
    assert "tensor(2,)" in str(layer.plan(torch.zeros(2, 1, 8, 8, device="meta"), sigma=0.1))


@pytest.mark.parametrize("options", [{}, {"stop": ta.Fixed(4)}, {"bounds": (0.2, 1.5)}])
def test_without_details_the_last_step_is_the_same(options, backend):
    blur, shares = ta.Blur(ta.psf.motion(7, 30), "unknown"), []
    b = blur(torch.cat([photo(dtype=torch.float64) + offset for offset in (0, 0.3, 0.4)]))
    b, sigma = b + noise(b, 0.01), torch.tensor([0.01, 0.05, 0.02])
    layer = ta.ADMM(blur, backend=backend, **options)
    whole = layer.solve(b, sigma=sigma)
    brief = layer.solve(b, sigma=sigma, details=False, progress=shares.append)
    assert_close([brief.x, brief.iterations], [whole.x, whole.iterations])
    assert_close(brief.history.data_residual, whole.history.data_residual[-1:])
    assert len(shares) >= whole.iterations.max()
    assert all(0 < share <= 1 for share in shares)
    with pytest.raises(ValueError, match=r"start\.y must have shape"):
        layer(b, sigma=sigma, start=brief.state)


def test_a_stated_contrast_gives_a_tile_the_rho_of_its_image():
    _, blur, b = blurred_photo()
    layer, tile, contrast = ta.ADMM(blur), b[..., :16, :16], b.std(correction=0)
    whole = layer.plan(b, sigma=0.01)
    assert layer.plan(tile, sigma=0.01).rho2 > 2 * whole.rho2
    assert_close(layer.plan(tile, sigma=0.01, contrast=contrast).rho2, whole.rho2)
    with pytest.raises(ValueError, match="contrast must be finite and greater than 0"):
        layer(tile, contrast=0)

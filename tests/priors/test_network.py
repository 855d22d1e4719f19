"""`NetworkPrior`, with random weights."""

import pytest
import torch
from problems import OPERATORS, SHAPE, assert_gradients, rand
from torch.testing import assert_close

import torch_admm as ta


def network(steps=3, **options):
    prior = ta.NetworkPrior(steps, width=4, **options).double()
    for part in prior.unet.parameters():  # As built, it is close to the identity.
        part.data += 0.05 * torch.randn_like(part)
    return prior


def layer(operator=None, **options):
    return ta.ADMM(operator or ta.Blur(rand(3, 3) / 4.5), network(), stop=ta.Fixed(3), **options)


@pytest.mark.parametrize("operator", OPERATORS)
def test_every_operator_trains_every_weight(operator):
    model = layer(OPERATORS[operator]())
    model(model.operator(rand(*SHAPE)), sigma=0.01).square().sum().backward()
    assert all(part.grad.isfinite().all() and part.grad.any() for part in model.parameters())


@pytest.mark.parametrize("shape", [(1, 3, 3), (3, 9, 14), (2, 7, 5)])
def test_any_size_scale_and_offset(shape):
    model, b = layer(ta.Blur(torch.ones(2, 2) / 4)), rand(2, *shape)
    assert_close(model(300 * b, sigma=3.0), 300 * model(b, sigma=0.01))
    # The contrast has a floor of 1e-4 of the level, so an offset moves it a little.
    assert_close(model(b + 0.3, sigma=0.01), model(b, sigma=0.01) + 0.3, atol=1e-6, rtol=0)
    assert_close(model(b[1:], sigma=0.01), model(b, sigma=0.01)[1:])


@pytest.mark.parametrize("rgb", [True, False])
def test_only_colours_are_mixed(rgb):
    model, b = ta.ADMM(ta.Identity(), network(rgb=rgb), stop=ta.Fixed(3)), rand(1, 3, 8, 8)
    other = torch.cat([b[:, :2], b[:, 2:].flip(-1)], 1)
    assert torch.allclose(model(b, sigma=0.05)[:, 0], model(other, sigma=0.05)[:, 0]) != rgb


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_gradients_reach_the_psf(boundary):
    model = layer()
    inputs = rand(1, 3, 8, 8).requires_grad_(), (rand(3, 3) / 4.5).requires_grad_()
    assert_gradients(lambda b, psf: model(b, ta.Blur(psf, boundary), sigma=0.02), inputs)


def test_start_follows_its_own_schedule():
    model, b = layer(), rand(*SHAPE)
    whole = model(b, sigma=0.01)
    model.stop = ta.Fixed(1)
    state = model.solve(b, sigma=0.01).state
    model.stop = ta.Fixed(2)
    assert_close(model(b, sigma=0.01, start=state), whole)


def test_it_is_saved_without_code(tmp_path):
    model, b = layer(bounds=(0, 1)), rand(*SHAPE)
    model.prior.schedule.requires_grad_(False)
    ta.save(model, tmp_path / "model.pt")
    assert torch.load(tmp_path / "model.pt", weights_only=True)
    state, loaded = torch.get_rng_state(), ta.load(tmp_path / "model.pt")
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(loaded(b), model(b))
    assert [p.requires_grad for p in loaded.parameters()] == [
        p.requires_grad for p in model.parameters()
    ]


@pytest.mark.parametrize("shape", [(1, 1, 20), (1, 1, 4, 8, 8)])
def test_signals_and_volumes_are_refused(shape):
    with pytest.raises(ValueError, match=f"dimensions={len(shape) - 2}"):
        layer(ta.Identity())(rand(*shape))

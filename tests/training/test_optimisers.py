"""The rates of training, and their checkpoints."""

import math

import pytest
import torch

import torch_admm as ta
from torch_admm._training.optimisers import Optimisers

STEPS = 300


def new(network):
    prior = ta.NetworkPrior(2, 4) if network else None
    layer = ta.ADMM(prior=prior, stop=ta.Fixed(2), learn_rho=not network)
    return Optimisers(layer, 0.1, STEPS, fine_tuning=False)


def rate(optimisers):
    return optimisers.schedulers[0].optimizer.param_groups[0]["lr"]


@pytest.mark.parametrize("network", [False, True])
def test_the_rate_follows_its_curve_and_resumes_on_it(network):
    optimisers = new(network)
    for done in range(STEPS):
        warm_and_falling = 0.02 * min((done + 1) / 3, 1) * (1 - done / STEPS)
        cosine = 0.05 * (1 + math.cos(math.pi * done / STEPS))
        assert rate(optimisers) == pytest.approx(warm_and_falling if network else cosine)
        if done in (1, 200):
            state, resumed = {"step": done, **optimisers.state()}, new(network)
            # Earlier releases stored the rate of the step before, and no initial one.
            state["optimiser"]["param_groups"][0] = {"params": [0], "lr": 7.0}
            resumed.restore(state)
            assert rate(resumed) == rate(optimisers)
        optimisers.step()


def test_a_gradient_that_overflows_is_skipped():
    optimisers = new(network=False)
    optimisers.layer.log_rho.grad = torch.full((2, 2), torch.inf)
    optimisers.step()
    assert not optimisers.layer.log_rho.any()

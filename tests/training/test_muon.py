"""Muon in full precision."""

import pytest
import torch

from torch_admm._training.muon import Muon


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_it_steps_as_torchs_does(shape, device):
    start = torch.randn(shape, device=device)
    ours, theirs = (start.clone().requires_grad_() for _ in range(2))
    optimisers = [
        Muon([{"params": [ours], "lr": 0.05}], weight_decay=1),
        torch.optim.Muon([theirs], lr=0.05, weight_decay=1, adjust_lr_fn="match_rms_adamw"),
    ]
    for _ in range(4):
        ours.grad = theirs.grad = torch.randn_like(start)
        for optimiser in optimisers:
            optimiser.step()
    # bfloat16 has two or three digits.
    assert (ours - theirs).norm() < 0.01 * (theirs - start).norm()
    assert optimisers[0].state_dict()["state"][0].keys() == {"momentum_buffer"}

"""When a function with no adjoint makes a result that needs a gradient."""

import pytest
import torch
from network_tasks import projections
from problems import assert_gradients, photo, rand

import torch_admm as ta


@pytest.mark.parametrize("model", [ta.ADMM, lambda: ta.pretrained("general")])
def test_with_nothing_to_learn_the_result_needs_none(model):
    A = projections(8, 16)
    b = A(photo(16, 16))
    assert not A.adjoint(b).requires_grad
    solution = model().solve(b, A, sigma=0.01)
    assert not solution.x.requires_grad
    assert not solution.residual.requires_grad


def test_a_closure_and_b_still_get_theirs():
    def solve(b, weights):
        A = ta.LinearOperator(lambda x: (x * weights.exp()).cumsum(-1))
        return ta.ADMM(A, rho1=5, rho2=2, stop=ta.Fixed(2))(b)

    b, weights = rand(1, 1, 4, 5), rand(4, 5, seed=1)
    assert_gradients(lambda w: solve(b, w), (weights.clone().requires_grad_(),))
    assert_gradients(lambda b: solve(b, weights), (b.clone().requires_grad_(),))
    with torch.no_grad():
        assert not solve(b, weights.requires_grad_()).requires_grad

"""Conjugate gradients."""

import pytest
import torch
from problems import blurred_photo, psnr, rand

import torch_admm as ta


def test_preconditioning_saves_two_thirds_of_the_inner_iterations():
    _, blur, b = blurred_photo(96, 96, sigma=0.002)
    A = ta.Mask(rand(96, 96) > 0.3) @ blur
    solutions = [
        ta.ADMM(A, stop=ta.Fixed(8), cg=ta.ConjugateGradient(1e-4, precondition=on)).solve(
            b, sigma=0.002
        )
        for on in (True, False)
    ]
    with_it, without = (solution.history.cg_iterations.sum() for solution in solutions)
    assert 3 * with_it <= without
    assert psnr(solutions[0].x, solutions[1].x.numpy()) > 55


def test_cg_that_fails_says_so():
    _, blur, b = blurred_photo()
    A, cg = ta.Mask(rand(64, 64) > 0.5) @ blur, ta.ConjugateGradient(max_iter=2)
    layer = ta.ADMM(A, stop=ta.Fixed(2), cg=cg, learn_rho=True)
    with pytest.warns(
        ta.ConvergenceWarning, match="conjugate gradients did not converge for 1 of 2"
    ):
        solution = layer.solve(torch.cat([b, 0 * b]), sigma=0.01)
    assert solution.converged.tolist() == [False, True]
    with pytest.warns(ta.ConvergenceWarning, match="backward pass"):
        solution.x.square().sum().backward()

"""The built-in priors."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import rand, shapes
from torch.testing import assert_close

import torch_admm as ta


@given(shapes, st.sampled_from(["haar", "linear"]), st.integers(1, 3))
def test_framelets_are_tight(shape, kind, levels):
    W, x = ta.Framelet(kind, levels), rand(2, 2, *shape)
    assert_close(W.adjoint(W(x)), x)
    assert ta.check_adjoint(W, x) < 1e-12


@given(shapes)
def test_tv_is_forward_differences_and_knows_its_symbol(shape):
    spacing = [1.0, 2.0, 3.5][: len(shape)]
    W, x = ta.TotalVariation(spacing=spacing), rand(1, 2, *shape)
    for axis, step in enumerate(spacing):
        np.testing.assert_allclose(W(x)[:, axis], (np.roll(x, -1, 2 + axis) - x.numpy()) / step)
    axes = tuple(range(2, x.ndim))
    assert_close(
        torch.fft.rfftn(W.adjoint(W(x)), dim=axes), W.symbol(x) * torch.fft.rfftn(x, dim=axes)
    )


def test_coupled_tv_shrinks_all_channels_as_one_vector():
    v = torch.tensor([[3.0, 0.0], [0.0, 4.0]]).reshape(1, 2, 2, 1, 1)
    rho = torch.ones(1, 1, 1, 1, 1)
    assert_close(ta.TotalVariation(couple_channels=True).prox(v, rho), v * 0.8)
    assert_close(ta.TotalVariation().prox(v, rho), (v - 1).clamp(min=0))


def test_band_weights_by_level_and_by_band():
    v, rho = torch.ones(1, 7, 1, 1, 1), torch.ones(1, 1, 1, 1, 1)
    for weights, expected in (
        ([0.5, 0.25], [0.5] * 3 + [0.75] * 3 + [1]),
        ([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], [0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 1]),
    ):
        shrunk = ta.Framelet("haar", 2, weights=weights).prox(v, rho)
        assert shrunk.flatten().tolist() == pytest.approx(expected)

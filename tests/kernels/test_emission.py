"""The emission prior's kernel, against the same solve in plain torch."""

import numpy as np
import pytest
from scipy import ndimage

import torch_admm as ta
from torch_admm._kernels import launch


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "how"),
    [
        ((301,), {}),
        ((50, 61), {"bounds": (None, 90)}),
        ((9, 20, 24), {"spacing": (3, 1, 1)}),
        ((40, 45), {"boundary": "periodic"}),
    ],
)
def test_it_takes_the_same_steps(monkeypatch, shape, how):
    rng, psf = np.random.default_rng(0), ta.psf.gaussian([5] * len(shape), 1.0).numpy()
    b = rng.poisson(ndimage.convolve(3 + 900 * (rng.random(shape) < 0.01), psf)).astype("f8")
    calls, kernel = [], launch.shrink_emission
    monkeypatch.setattr(launch, "shrink_emission", lambda *given: calls.append(kernel(*given)))
    fused = ta.deconvolve(b, psf, prior="emission", **how)
    assert len(calls) >= 22
    monkeypatch.setattr("torch_admm._kernels.health._fault", "it is switched off")
    calls.clear()
    np.testing.assert_allclose(fused, ta.deconvolve(b, psf, prior="emission", **how), atol=1e-6)
    assert not calls

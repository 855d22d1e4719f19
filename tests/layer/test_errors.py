"""Bad input gets an error that names the argument."""

import pytest
import torch
from problems import Laplacian, rand
from torch import nn

import torch_admm as ta

BLUR, B = ta.Blur(ta.psf.gaussian(3, 1)), rand(2, 1, 8, 10)
LAYER = ta.ADMM(BLUR)
EDGE = torch.tensor([[1.0, -1.0]])


def with_value(value):
    return B.index_put((torch.tensor(0),) * 4, torch.tensor(value, dtype=B.dtype))


class WrongSymbol(Laplacian):
    def symbol(self, x):
        return torch.ones(8, 10)


CASES = [
    (lambda: LAYER(with_value(torch.nan)), "b must be finite, got 1 NaN"),
    (lambda: LAYER(with_value(torch.inf)), "b must be finite"),
    (lambda: LAYER(B.float() * 1e25), "b must peak between.*rescale"),
    (lambda: LAYER(B.float() * 1e-25), "b must peak between"),
    (lambda: LAYER(B.long()), r"b must be a real floating-point.*int64.*float\(\)"),
    (lambda: LAYER(B.cfloat()), "b must be a real floating-point.*complex64"),
    (lambda: LAYER(B.numpy()), "b must be a tensor, got ndarray"),
    (lambda: LAYER(B[0, 0]), r"b must have shape \(B, C, \*spatial\).*\(8, 10\)"),
    (lambda: LAYER(B[None, None]), "b must have shape"),
    (lambda: LAYER(B[0]), "psf must have 1 axes"),
    (lambda: LAYER(B, ta.Blur(rand(3, 1, 3, 3))), r"psf must.*\(3, 1, 3, 3\)"),
    (lambda: LAYER(B, ta.Blur(rand(9, 3))), r"\(9, 3\) is larger.*\(8, 10\)"),
    (lambda: ta.Blur(rand(9, 3), "unknown")(B), r"\(9, 3\) is larger.*\(8, 10\)"),
    (lambda: ta.Blur(torch.zeros(3, 3)), "psf.*all zero"),
    (lambda: LAYER(B, ta.Blur(torch.tensor([1.0, 0]).view(2, 1, 1, 1))), "psf.*all zero"),
    (lambda: ta.Blur(torch.tensor([torch.nan])), "psf must be finite"),
    (lambda: ta.Blur(EDGE.cfloat()), "psf must be real"),
    (lambda: ta.Blur("motion"), "psf must hold real numbers"),
    (lambda: ta.Blur(EDGE, "reflect"), "boundary must be one of.*'reflect'"),
    (lambda: LAYER(B, ta.Mask(torch.zeros(8, 10)), sigma=0.1), "empty mask"),
    (lambda: LAYER(B, ta.Mask(torch.ones(2, 8, 10))), r"mask must broadcast.*\(2, 8, 10\)"),
    (lambda: LAYER(B, ta.Matrix(rand(4, 10))), "b must have 4 values"),
    (lambda: ta.Matrix(rand(3)), r"matrix must have shape \(m, n\)"),
    (lambda: ta.Downsample(EDGE, 3)(B), "multiples of factor=3"),
    (lambda: ta.Downsample(EDGE, 1.5), "factor must be a whole number"),
    (lambda: LAYER(B, ta.LinearOperator(lambda x: x[..., ::2]), sigma=1), "input_shape"),
    (lambda: LAYER(B, ta.LinearOperator(lambda x: x + 1), sigma=1), "must be linear"),
    (lambda: LAYER(B, ta.LinearOperator(torch.Tensor.detach), sigma=1), "pass adjoint"),
    (lambda: LAYER(B, ta.LinearOperator(torch.fft.fft2), sigma=1), "b must have the dtype"),
    (lambda: BLUR @ B, "composes two operators"),
    (lambda: ta.ADMM()(B), "operator is missing"),
    (lambda: ta.ADMM(EDGE), "wrap a PSF in Blur"),
    (lambda: ta.ADMM(BLUR, "tv"), "prior must be"),
    (lambda: ta.ADMM(BLUR, ta.TotalVariation), "prior must be"),
    (lambda: ta.ADMM(BLUR, nn.AvgPool2d(2))(B), "prior must return a tensor shaped like"),
    (lambda: ta.ADMM(BLUR, WrongSymbol())(B), "prior.symbol must broadcast"),
    (lambda: ta.ADMM(BLUR, stop=5), "stop must be"),
    (lambda: ta.ADMM(BLUR, rho1=0), "rho1 must be finite and greater than 0, got 0"),
    (lambda: ta.ADMM(BLUR, rho2=float("nan")), "rho2 must be finite"),
    (lambda: ta.ADMM(BLUR, weight=torch.tensor([1.0, -1.0])), "weight must be finite and greater"),
    (lambda: ta.ADMM(BLUR, weight=1, rho1=1), "pass only one"),
    (lambda: ta.ADMM(BLUR, bounds=(1, 0)), "low < high"),
    (lambda: ta.ADMM(BLUR, bounds=0), "bounds must be"),
    (lambda: ta.ADMM(BLUR, backend="cuda"), "backend must be one of"),
    (lambda: ta.ADMM(BLUR, Laplacian(), backend="numba")(B), "no kernel for Laplacian"),
    (lambda: ta.Discrepancy(tau=1), "tau must be finite and greater than 1"),
    (lambda: ta.Fixed(0), "steps must be at least 1"),
    (lambda: ta.Tolerance(tol=0), "tol must be"),
    (lambda: ta.GCV(2.5), "max_iter must be a whole number"),
    (lambda: LAYER(B, sigma=-1), "sigma must be finite and at least 0, got -1"),
    (lambda: LAYER(B, delta=torch.tensor([1.0, torch.nan])), "delta must be finite"),
    (lambda: LAYER(B, sigma=torch.ones(3)), r"sigma must be a number or have shape \(2,\)"),
    (lambda: LAYER(B, sigma=1, delta=1), "at most one of sigma and delta"),
    (lambda: LAYER(B, start=(B, B, B)), "start.y must have shape"),
    (lambda: ta.Sparsity(nu=-1), "nu must be"),
    (lambda: ta.Framelet("db4"), "kind must be one of"),
    (lambda: ta.Framelet(weights=[-1.0]), "weights must be"),
    (lambda: ta.ADMM(BLUR, ta.Framelet(weights=[1, 1]))(B), "weights must have 1.*or 8"),
    (lambda: ta.ADMM(BLUR, ta.TotalVariation(spacing=(1, 1, 1)))(B), "spacing must have one size"),
    (lambda: ta.psf.motion(-3, 0), "length must be"),
    (lambda: ta.psf.gaussian(5, 0), "sigma must be"),
    (lambda: ta.deconvolve(rand(20, 20, 3), rand(3, 3)), "pass channel_axis"),
    (lambda: ta.deconvolve(rand(20, 20), rand(3, 3), channel_axis=2), "channel_axis must be"),
    (lambda: ta.deconvolve(rand(20, 20), -rand(3, 3)), "psf must have a positive sum"),
    (lambda: ta.deconvolve(rand(20, 20), rand(21, 23)), r"\(21, 23\) is larger.*\(20, 20\)"),
    (lambda: ta.deconvolve(torch.nan * B[0, 0], rand(3, 3)), "image must have a measured, finite"),
    (lambda: ta.deconvolve(rand(9, 9).cfloat().numpy(), rand(3, 3)), "image must hold real"),
    (lambda: ta.deconvolve(B, rand(1, 1, 3, 3)), "further axes must come first"),
    (lambda: ta.deconvolve(B[0, 0], rand(3, 3), tile=0), "tile must be at least 1"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message[:30] for _, message in CASES])
def test_error(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_zero_sum_psf_is_valid_with_sparsity():
    spikes = torch.zeros(1, 1, 4, 20).double()
    spikes[..., 7] = 1
    x = ta.ADMM(ta.Blur(EDGE), ta.Sparsity(), stop=ta.Tolerance())(ta.Blur(EDGE)(spikes))
    torch.testing.assert_close(x, spikes, atol=1e-3, rtol=0)


def test_a_result_of_nan_is_not_called_converged():
    layer = ta.ADMM(BLUR, nn.Threshold(9, torch.nan), stop=ta.Fixed(2))
    with pytest.warns(ta.ConvergenceWarning, match="NaN or infinity in 2 of 2"):
        assert not layer.solve(B).converged.any()

"""Subclasses of `Operator`, and of the built-in operators."""

import dense
import numpy as np
import pytest
import torch
from manual import own_parts
from problems import PRIORS, SHAPE, assert_gradients, flat, noise, photo, psnr, rand
from scipy import linalg
from torch import nn
from torch.testing import assert_close

import torch_admm as ta

KEPT = (rand(6, 8, seed=1) > 0.4).index_fill(1, torch.tensor(0), 1)


def test_the_manuals_transform_is_hadamards():
    assert_close(own_parts().walsh(torch.eye(8).double()).numpy(), linalg.hadamard(8) / 8**0.5)


@pytest.mark.parametrize(
    ("prior", "x_update"),
    [("sparsity", "closed form"), ("haar", "closed form"), ("tv", "conjugate gradients")],
)
def test_an_own_x_update_gives_the_dense_iterates(prior, x_update, device):
    A, W = own_parts().Hadamard(KEPT), PRIORS[prior]()
    b = A(rand(*SHAPE))
    layer = ta.ADMM(A, W, rho1=30, rho2=4, stop=ta.Fixed(5), cg=ta.ConjugateGradient(1e-6))
    moved = b.float().to(device)
    assert layer.plan(moved).x_update == x_update
    matrices = dense.matrices(A, W, SHAPE[1:])
    expected = dense.iterates(*matrices, flat(b[1]), dense.GROUPS[prior], W.nu, 30, 4, 5)
    for x, (true, _) in zip(layer(moved, iterates=True), expected, strict=True):
        np.testing.assert_allclose(flat(x[1]), true, atol=1e-4)


def test_an_own_x_update_has_gradients_and_compiles():
    layer = ta.ADMM(own_parts().Hadamard(KEPT), ta.Framelet("haar"), stop=ta.Fixed(3))
    b = layer.operator(rand(*SHAPE))
    assert_gradients(lambda b: layer(b, sigma=0.05), [b.clone().requires_grad_()])
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    assert_close(compiled(b, sigma=0.05), layer(b, sigma=0.05))


def test_an_x_update_for_each_sample_survives_samples_that_leave():
    class Unshared(own_parts().Hadamard):
        structure = ta.Operator.structure

    kept, sigma = rand(3, 1, 1, 32) > 0.4, torch.tensor([0.1, 0.003, 0.03])
    b = Unshared(kept)(rand(3, 1, 4, 32, seed=2))
    solution = ta.ADMM(Unshared(kept), ta.Framelet("haar")).solve(b, sigma=sigma)
    assert len(solution.iterations.unique()) > 1
    for row in torch.arange(3).split(1):
        alone = ta.ADMM(Unshared(kept[row]), ta.Framelet("haar"))(b[row], sigma=sigma[row])
        assert_close(solution.x[row], alone)


@pytest.mark.parametrize(
    ("update", "error", "message"),
    [
        (lambda rhs, rho1, rho2: rhs / (rho1 + rho2), ValueError, "is off by .* return None"),
        (torch.ones(()), TypeError, "must return a function"),
    ],
)
def test_a_wrong_x_update_is_refused(update, error, message):
    class Wrong(own_parts().Hadamard):
        def x_update(self, b, x, symbol):
            return update

    with pytest.raises(error, match=f"Wrong.x_update .*{message}"):
        ta.ADMM(Wrong(KEPT), ta.Sparsity())(rand(*SHAPE), sigma=0.1)


class Counted(ta.Operator):
    """Blurs, and counts how often."""

    def __init__(self):
        super().__init__()
        self.blur, self.calls = ta.Blur(ta.psf.gaussian(5, 1.0)), []

    def forward(self, x):
        self.calls.append(1)
        return self.blur(x)

    def adjoint(self, y):
        return self.blur.adjoint(y)


def test_two_methods_are_as_good_as_two_functions():
    A = Counted()
    b = A(photo(32, 32)) + noise(photo(32, 32), 0.01)
    wrapped = ta.LinearOperator(A.blur, A.blur.adjoint)
    assert torch.equal(ta.ADMM(A)(b, sigma=0.01), ta.ADMM(wrapped)(b, sigma=0.01))


def test_a_stated_structure_is_not_probed_and_gets_the_built_in_rho():
    class Stated(Counted):
        is_image = True

        def structure(self, b):
            return self.blur.structure(b)

        def symbol(self, x):
            return self.blur.symbol(x)

    plain, stated = Counted(), Stated()
    b = plain.blur(photo()) + noise(photo(), 0.02)
    plans = [ta.ADMM(A).plan(b, sigma=0.02) for A in (plain, stated, stated.blur)]
    assert len(stated.calls) < len(plain.calls) / 3
    assert_close(plans[1].rho1, plans[2].rho1)
    assert plans[0].rho1 < plans[1].rho1
    assert ta.ADMM(stated).plan(b).sigma.item() == pytest.approx(0.02, rel=0.1)


def test_a_wrong_adjoint_of_a_subclass_warns_also_in_a_product():
    class Wrong(Counted):
        def adjoint(self, y):
            return 1.5 * super().adjoint(y)

    for A in (Wrong(), ta.Mask(KEPT) @ Wrong()):
        with pytest.warns(UserWarning, match="adjoint differs"):
            ta.ADMM(A).plan(rand(*SHAPE), sigma=0.1)


def vignette(like):
    return torch.linspace(0.3, 1, like.shape[-1], dtype=like.real.dtype) * like


def _psf():
    return rand(3, 2) / 3


BUILT_IN = {
    "blur": (ta.Blur, _psf()),
    "frame": (ta.Blur, _psf(), "unknown"),
    "scene that ends": (ta.Blur, _psf(), "zero"),
    "identity": (ta.Identity,),
    "mask": (ta.Mask, KEPT),
    "downsample": (ta.Downsample, _psf(), 2),
    "matrix": (ta.Matrix, rand(5, 8) - 0.3),
    "even grid": (ta.VaryingBlur, _psf().expand(2, 2, 3, 2)),
    "grid": (ta.VaryingBlur, rand(2, 2, 3, 3) / 4, "unknown"),
    "stack": (ta.Stack, [ta.Blur(_psf()), ta.Identity()]),
    "product": (ta.Composition, ta.Mask(KEPT), ta.Blur(_psf())),
    "function": (ta.LinearOperator, torch.fliplr, torch.fliplr),
}


def overridden(kind, how):
    class ForwardAlone(kind):
        def forward(self, x):
            return vignette(super().forward(x))

    class Both(ForwardAlone):
        def adjoint(self, y):
            return kind.adjoint(self, vignette(y))

    class Mixin:
        def forward(self, x):
            return vignette(super().forward(x))

    def hooked(*arguments):
        operator = kind(*arguments)
        operator.register_forward_hook(lambda module, given, result: vignette(result))
        return operator

    mixed = type("Mixed", (Mixin, kind), {})
    return {"both": Both, "forward": ForwardAlone, "mixin": mixed, "hook": hooked}[how]


@pytest.mark.parametrize("how", ["both", "forward", "mixin", "hook"])
@pytest.mark.parametrize("name", BUILT_IN)
def test_an_overridden_operator_gives_the_dense_iterates(name, how):
    kind, *arguments = BUILT_IN[name]
    A, W = overridden(kind, how)(*arguments), ta.Framelet("haar", levels=2)
    b = A(rand(*SHAPE))
    assert not torch.allclose(b, kind(*arguments)(rand(*SHAPE)))
    solution = ta.ADMM(A, W, rho1=30, rho2=4, stop=ta.Fixed(3)).solve(b)
    matrices = dense.matrices(A, W, SHAPE[1:])
    *_, (true, _) = dense.iterates(*matrices, flat(b[1]), dense.GROUPS["haar"], W.nu, 30, 4, 3)
    np.testing.assert_allclose(flat(solution.scene[1]), true, atol=1e-7)
    assert solution.x.shape == ta.ADMM(kind(*arguments), stop=ta.Fixed(1))(b, sigma=0.1).shape


def test_overridden_k_space_is_solved_as_its_two_functions():
    A = overridden(ta.FourierSampling, "both")(rand(6, 8) > 0.2)
    b, wrapped = A(rand(*SHAPE) + 0j), ta.LinearOperator(A, A.adjoint, domain="complex")
    assert_close(*(ta.ADMM(each, ta.Framelet())(b, sigma=0.03) for each in (A, wrapped)))


def test_an_overridden_stack_still_weights_its_parts():
    class Swapping(ta.Stack):
        def forward(self, x):
            return super().forward(x).flip(1)

    parts, options = [ta.Blur(_psf()), ta.Identity()], {"rho1": 30, "rho2": 4, "stop": ta.Fixed(3)}
    stacks = Swapping(parts, [0.01, 0.05]), ta.Stack(parts[::-1], [0.01, 0.05])
    assert_close(*(ta.ADMM(each, **options)(rand(2, 2, 6, 8)) for each in stacks))


@pytest.mark.parametrize("sigma", [0.01, None])
def test_a_vignetted_blur_restores_a_photograph(sigma):
    A, sharp = overridden(ta.Blur, "both")(ta.psf.motion(7, 30)), photo()
    b = A(sharp) + noise(sharp, 0.01)
    wrapped = ta.ADMM(ta.LinearOperator(A, A.adjoint))(b, sigma=0.01)
    assert psnr(ta.ADMM(A)(b, sigma=sigma), sharp) > max(psnr(wrapped, sharp) - 1, 24)


def test_what_changes_nothing_keeps_the_fft():
    class Described(ta.Blur):
        def extra_repr(self):
            return "a lens"

    watched, learned = ta.Blur(_psf()), ta.Blur(nn.Parameter(_psf()))
    watched.register_forward_hook(lambda *_: None)
    nn.utils.parametrize.register_parametrization(learned, "psf", nn.Softplus())
    for A in (Described(_psf()), watched, learned):
        assert ta.ADMM(A).plan(rand(*SHAPE), sigma=0.1).x_update == "FFT"

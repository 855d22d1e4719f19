"""`GeneralPrior`, and the model that is trained from it."""

import pytest
import torch
from network_tasks import (
    SIZE,
    TASKS,
    colour_photo,
    k_space,
    posed,
    projections,
    scattered,
    scrambled,
)
from problems import assert_gradients, blurred_photo, noise, photo, psnr, rand
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._training.stretching import generalised, stretched


@pytest.fixture(scope="module")
def model():
    return ta.pretrained("general")


def small(steps=3, **options):
    """With no weight left at zero, so that every input counts."""
    prior = ta.GeneralPrior(steps, 4).double()
    for parameter in prior.parameters():
        parameter.data += 0.03 * torch.randn_like(parameter)
    cg = ta.ConjugateGradient(max_iter=4, truncate=True)
    return ta.ADMM(prior=prior, **{"stop": ta.Fixed(steps), "cg": cg, **options})


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", TASKS)
def test_it_beats_tv(model, name, real_device):
    x, A, b = posed(name)
    margin = 0.3 if name == "hole" else 1.5
    solution = model.to(real_device).solve(b.to(real_device), A, sigma=0.005)
    assert solution.converged.all()
    assert psnr(solution.x, x) > psnr(ta.ADMM(A)(b, sigma=0.005), x) + margin


def test_it_beats_tv_under_an_operator_unlike_any_in_training(model):
    x, A = photo(SIZE, SIZE), scrambled()
    b = A(x) + noise(A(x), 0.01)
    assert psnr(model(b, A, sigma=0.01), x) > psnr(ta.ADMM(A)(b, sigma=0.01), x) + 1


@pytest.mark.parametrize(("sigma", "gain"), [(0.0, None), (0.01, 1.5), (0.2, 9)])
def test_it_denoises_at_every_level(model, sigma, gain):
    x = colour_photo()
    b = x + noise(x, sigma)
    assert psnr(model(b, ta.Identity(), sigma=sigma), x) > (
        55 if gain is None else psnr(b, x) + gain
    )


@pytest.mark.parametrize("coils", [0, 3])
def test_complex_images_of_any_phase(model, coils):
    ramp = torch.linspace(-1, 1, SIZE)
    x = photo(SIZE, SIZE) * torch.exp(1j * (ramp[:, None] ** 2 + 2 * ramp))
    maps = torch.stack([1 + ramp, 1j * (1 - ramp), ramp**2 + 0j])[:, None].expand(-1, SIZE, -1)
    A = k_space(maps=maps if coils else None)
    b = A(x) + noise(A(x), 0.005)
    ours, tv = (layer(b, A, sigma=0.005) for layer in (model, ta.ADMM()))
    assert (ours - x).norm() < 0.85 * (tv - x).norm()
    if not coils:
        assert_close(model(1j * b, A, sigma=0.005), 1j * ours, atol=1e-3, rtol=0)


def test_photon_counts(model):
    x, blur, _ = blurred_photo()
    counts, photons = torch.poisson(40 * blur(x)), ta.PoissonNoise()
    ours, tv = (layer(counts, blur, noise=photons) / 40 for layer in (model, ta.ADMM()))
    assert psnr(ours, x) > psnr(tv, x) + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mosaic", "binning"])
@pytest.mark.parametrize("scale", [65535, 1e-6])
def test_any_intensity_scale(model, name, scale):
    _, A, b = posed(name)
    assert psnr(model(scale * b, A, sigma=0.005 * scale) / scale, model(b, A, sigma=0.005)) > 60


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.0, 0.7])
@pytest.mark.parametrize("name", ["mask", "aliased", "k-space", "identity"])
def test_a_constant_stays_one(model, name, level):
    x, A = torch.full((1, 1, SIZE, SIZE), level), TASKS.get(name, ta.Identity)()
    assert_close(model(A(x), A, sigma=0.0), x, atol=5e-3, rtol=0)


def test_it_applies_a_and_its_adjoint_at_most_300_times(model):
    x, calls, inner = photo(SIZE, SIZE), [], projections()
    # The adjoint comes from autograd, which applies the function once each time.
    A = ta.LinearOperator(lambda v: calls.append(1) or inner(v), input_shape=x.shape[1:])
    model(inner(x), A, sigma=0.001)
    assert 100 < len(calls) <= 300


def test_a_result_that_does_not_explain_b_is_reported(model):
    x, twice = (
        photo(32, 32),
        ta.LinearOperator(lambda v: v.repeat(1, 2, 1, 1), input_shape=(1, 32, 32)),
    )
    b = torch.cat([twice(x), torch.cat([x, 1 - x], 1)])
    with pytest.warns(ta.ConvergenceWarning, match="far from explaining b in 1 of 2"):
        assert model.solve(b, twice, sigma=0.01).converged.tolist() == [True, False]


def test_enough_truncated_steps_solve_the_x_update():
    _, A, b = posed("masked blur")
    brief = ta.ConjugateGradient(1e-9, 400, truncate=True)
    x, expected = (
        ta.ADMM(A, ta.Sparsity(), rho1=50, rho2=2, stop=ta.Fixed(3), cg=cg)(b.double())
        for cg in (brief, None)
    )
    assert_close(x, expected, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "kind",
    ["inpainting", "demosaicing", "downsampling", "blur", "tomography", "mri", "single pixel"],
)
def test_deepinverse_physics(model, kind):
    from deepinv import physics

    x = colour_photo() if kind == "demosaicing" else photo(SIZE, SIZE)
    shape, columns = x.shape[1:], (rand(SIZE) > 0.7) | ((torch.arange(SIZE) - SIZE // 2).abs() < 4)
    made = {
        "inpainting": lambda: physics.Inpainting(shape, mask=0.4),
        "demosaicing": lambda: physics.Demosaicing(shape),
        "downsampling": lambda: physics.Downsampling(shape, filter="bicubic", factor=2),
        "blur": lambda: physics.Blur(ta.psf.motion(7, 30).float()[None, None], padding="reflect"),
        "tomography": lambda: physics.Tomography(angles=20, img_width=SIZE, normalize=False),
        "mri": lambda: physics.MRI(mask=columns.float().expand(SIZE, SIZE), img_size=(SIZE, SIZE)),
        "single pixel": lambda: physics.SinglePixelCamera(m=1200, img_size=shape),
    }[kind]()
    A = ta.LinearOperator(made.A, made.A_adjoint)
    if kind == "mri":  # It keeps the real and imaginary parts in two channels.
        A = ta.LinearOperator(
            lambda v: made.A(torch.cat([v.real, v.imag], 1)),
            lambda y: torch.complex(*made.A_adjoint(y).chunk(2, 1)),
            domain="complex",
        )
    b = A(x + 0j if kind == "mri" else x)
    sigma = 0.1 if kind == "tomography" else 0.005
    b = b + noise(b, sigma)
    ours, tv = (psnr(layer(b, A, sigma=sigma).real, x) for layer in (model, ta.ADMM()))
    assert ours > tv + 1


SMALL = {
    "blur": lambda: ta.Blur(rand(3, 2) / 3, "unknown"),
    "mask": lambda: ta.Mask(rand(2, 1, 8, 10) > 0.4),
    "downsample": lambda: ta.Downsample(rand(3, 3) / 4, 2, "unknown"),
    "product": lambda: ta.Mask(rand(8, 10) > 0.3) @ ta.Blur(rand(3, 2) / 3),
    "complex": lambda: ta.FourierSampling((rand(8, 10) > 0.3).index_fill(0, torch.tensor(4), True)),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_admm.ConvergenceWarning")
@pytest.mark.parametrize("name", SMALL)
def test_gradients_and_independent_samples(name):
    layer, A = small(), SMALL[name]()
    b = A(rand(2, 3, 8, 10, seed=1))

    def solve(b, weight):
        x = torch.func.functional_call(
            layer, {"prior.reader.0.weight": weight}, (b, A), {"sigma": 0.02}
        )
        return torch.view_as_real(x) if x.is_complex() else x

    weight = layer.prior.reader[0].weight
    assert_gradients(
        solve, (b.requires_grad_(), weight.detach().clone().requires_grad_()), rtol=1e-3
    )
    other = torch.cat([b[:1], 5 * b[1:].flip(1)])
    assert_close(solve(other, weight)[0], solve(b, weight)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_admm.ConvergenceWarning")
@pytest.mark.parametrize("name", SMALL)
def test_it_runs_on_any_device_in_parts_and_from_a_checkpoint(name, device):
    layer, A = small().float(), SMALL[name]()
    b = A(rand(2, 1, 8, 10, seed=1).float())
    expected = layer(b, A, sigma=0.02)
    layer, b = layer.to(device), b.to(device)
    layer.checkpoint = True
    assert_close(layer(b, A, sigma=0.02).cpu(), expected, atol=1e-3, rtol=0)
    if name == "mask":
        layer.stop = ta.Fixed(1)
        state = layer.solve(b, A, sigma=0.02).state
        layer.stop = ta.Fixed(2)
        assert_close(layer(b, A, sigma=0.02, start=state).cpu(), expected, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::torch_admm.ConvergenceWarning")
def test_samples_may_stop_at_different_steps():
    layer, A = small(stop=ta.Discrepancy(max_iter=3)), SMALL["mask"]()
    b, sigma = A(rand(2, 1, 8, 10)), torch.tensor([3.0, 1e-9])
    together = layer.solve(b, A, sigma=sigma)
    assert together.iterations.tolist() == [1, 3]
    assert_close(together.x[1:], layer(b[1:], ta.Mask(A.mask[1:]), sigma=1e-9))


@pytest.mark.slow
def test_it_is_saved_and_fine_tuned(tmp_path):
    layer, A = ta.pretrained("general").requires_grad_(), scattered(0.3, 32)
    x = rand(2, 1, 8, 8).round().float().repeat_interleave(4, 2).repeat_interleave(4, 3)
    optimiser, errors = torch.optim.Adam(layer.parameters(), 2e-4), []
    for _ in range(6):
        optimiser.zero_grad()
        errors.append((layer(A(x), A, sigma=0.01) - x).square().mean())
        errors[-1].log().backward()
        optimiser.step()
    assert errors[-1] < 0.8 * errors[0]
    ta.save(layer, tmp_path / "mine.pt")
    loaded = ta.load(tmp_path / "mine.pt")
    assert loaded.cg == layer.cg
    assert torch.equal(loaded(A(x), A, sigma=0.01), layer(A(x), A, sigma=0.01))


def test_deconvolve_takes_it(model):
    x, blur, b = blurred_photo()
    ours, convex = (
        ta.deconvolve(b[0, 0], blur.psf, boundary="periodic", model=m) for m in (model, None)
    )
    assert psnr(ours, x[0, 0]) > psnr(convex, x[0, 0]) + 0.5


def test_a_photo_network_is_widened_without_a_change():
    photos, blur = ta.pretrained("photo"), ta.Blur(ta.psf.motion(7, 30))
    wider = ta.ADMM(prior=generalised(photos.prior), stop=photos.stop)
    b = blur(colour_photo(32))
    assert_close(wider(b, blur, sigma=0.01), photos(b, blur, sigma=0.01), atol=1e-4, rtol=0)


def test_it_is_stretched_to_another_depth(model):
    x, A, b = posed("mask")
    deeper = ta.ADMM(prior=stretched(model.prior, 10), stop=ta.Fixed(10))
    assert psnr(deeper(b, A, sigma=0.005), x) > psnr(model(b, A, sigma=0.005), x) - 1


def test_it_refuses_more_steps_than_it_has():
    b = rand(1, 1, 8, 8)
    for stop in (ta.Fixed(4), ta.Discrepancy()):
        with pytest.raises(ValueError, match=r"within the 3 steps.*use Fixed\(3\)"):
            small(stop=stop)(b, ta.Identity(), sigma=0.1)
    state = small().solve(b, ta.Identity(), sigma=0.1).state
    with pytest.raises(ValueError, match="got up to 4"):
        small(stop=ta.Fixed(1))(b, ta.Identity(), sigma=0.1, start=state)


def test_it_can_be_mapped_over_batches():
    layer, A = small(), ta.Mask(rand(8, 10) > 0.4)
    b = A(rand(2, 1, 1, 8, 10))
    mapped = torch.vmap(lambda batch: layer(batch, A, sigma=0.02))(b)
    assert_close(mapped[:, 0], layer(b[:, 0], A, sigma=0.02))


def test_a_complex_image_is_denoised(model):
    x = photo() * torch.exp(1j * torch.linspace(0, 3, SIZE))
    b = x + noise(x, 0.08)
    ours, tv = model(b, ta.Identity()), ta.ADMM(ta.Identity())(b, sigma=0.08)
    assert (ours - x).norm() < 0.9 * (tv - x).norm() < 0.6 * (b - x).norm()


def test_it_refuses_signals_and_volumes():
    for shape in ((1, 1, 20), (1, 1, 6, 6, 6)):
        with pytest.raises(ValueError, match=r"restores 2-D images.*TotalVariation"):
            small()(rand(*shape), ta.Identity(), sigma=0.1)

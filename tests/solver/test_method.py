"""The paper's lemmas and table, and the stopping rules."""

import csv
import itertools

import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import PRIORS, blurred_photo, flat, noise, photo, psnr, rand
from scipy import ndimage
from skimage import data
from torch.testing import assert_close

import torch_admm as ta


@pytest.mark.slow
@given(
    st.sampled_from(list(PRIORS)),
    st.floats(0.1, 1e4),
    st.floats(0.1, 100),
    st.sampled_from(["periodic", "unknown"]),
    st.sampled_from([None, (0.2, 0.7)]),
)
def test_energy_never_rises(prior, rho1, rho2, boundary, bounds):
    blur = ta.Blur(rand(3, 4) / 6, boundary)
    layer = ta.ADMM(blur, PRIORS[prior](), rho1=rho1, rho2=rho2, stop=ta.Fixed(12), bounds=bounds)
    energy = layer.solve(rand(1, 2, 7, 10)).history.energy
    assert (energy.diff(dim=0) <= 1e-7 * energy[0]).all()


@pytest.mark.parametrize("shape", [(11,), (5, 8), (4, 3, 5)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("classical", [False, True])
def test_every_rank_and_precision_equals_the_dense_method(shape, dtype, classical, backend, device):
    blur, prior, b = ta.Blur(rand(*[2] * len(shape))), ta.TotalVariation(), rand(2, 3, *shape)
    penalty = {"weight": 1 / 40} if classical else {"rho1": 40}
    layer = ta.ADMM(blur, prior, rho2=9, stop=ta.Fixed(6), backend=backend, **penalty)
    x = layer(b.to(device, dtype))
    matrices, groups = dense.matrices(blur, prior, (1, *shape)), [(list(range(len(shape))), 1.0)]
    *_, (expected, _) = dense.iterates(
        *matrices, flat(b[1, 2]), groups, 1e-3, 40, 9, 6, classical=classical
    )
    assert x.dtype == dtype
    np.testing.assert_allclose(
        flat(x[1, 2]), expected, atol=1e-4 if dtype == torch.float32 else 1e-11
    )


def test_the_error_falls_with_the_noise():
    solutions = []
    for sigma in (0.03, 0.01, 0.003, 0.001):
        sharp, blur, b = blurred_photo(sigma=sigma)
        solutions.append(ta.ADMM(blur, rho1=100, rho2=10).solve(b, sigma=sigma))
    assert (np.diff([psnr(solution.x, sharp) for solution in solutions]) > 1).all()
    assert (np.diff([solution.iterations.item() for solution in solutions]) > 0).all()


@pytest.mark.parametrize(("rho1", "rho2"), [(100, 10), (20, 50)])
def test_discrepancy_stops_at_the_first_k_that_meets_the_rule(rho1, rho2, backend):
    _, blur, b = blurred_photo(dtype=torch.float64)
    layer = ta.ADMM(blur, rho1=rho1, rho2=rho2, stop=ta.Discrepancy(tau=1.1), backend=backend)
    solution = layer.solve(b, delta=0.64)
    r, s = solution.history.data_residual[:, 0], solution.history.prior_residual[:, 0]
    met = (rho1 * r) ** 2 + (rho2 * s) ** 2 <= (max(rho1, rho2) * 1.1 * 0.64) ** 2
    assert met.tolist() == [False] * (solution.iterations.item() - 1) + [True]
    assert r[-1].item() == pytest.approx((blur(solution.x) - b).norm().item())
    assert_close(layer(b, sigma=0.01), solution.x)


@pytest.mark.slow
def test_table_1(reference_data):
    x = ta.read_image(reference_data / "images/cameraman.png").pixels / 255
    psf, added = ta.psf.motion(35, 50), 1e-3 * np.random.default_rng(0).standard_normal(x.shape)
    b = torch.tensor(ndimage.convolve(x, psf, mode="wrap") + added).float()[None, None]
    rows = list(csv.DictReader((reference_data / "table1.csv").read_text().splitlines()))
    assert len(rows) == 35
    for row in rows:
        layer = ta.ADMM(ta.Blur(psf), rho1=float(row["rho1"]), rho2=float(row["rho2"]))
        solution = layer.solve(b, delta=np.linalg.norm(added))
        assert abs(solution.iterations.item() - int(row["k_delta"])) <= 1
        assert psnr(solution.x, x) == pytest.approx(float(row["psnr"]), abs=0.1)


@pytest.mark.slow
def test_a_table_like_the_first_against_dense_matrices():
    """A and W come from SciPy and NumPy alone."""
    x, psf = data.camera()[::20, ::20] / 255, ta.psf.motion(7, 50).numpy()
    units = np.eye(x.size).reshape(-1, *x.shape)
    A = ndimage.convolve(units, psf[None], mode="wrap").reshape(x.size, -1).T
    W = np.vstack([(np.roll(units, -1, axis) - units).reshape(x.size, -1).T for axis in (1, 2)])
    added = 1e-3 * np.random.default_rng(0).standard_normal(x.size)
    b, delta, counts = A @ x.ravel() + added, np.linalg.norm(added), {}
    for rho1, rho2 in itertools.product((250, 1000, 4000), (2.5, 10, 40)):
        k, expected = dense.stopped(A, W, b, dense.GROUPS["tv"], 1e-3, rho1, rho2, 1.0001 * delta)
        for backend in ("torch", "auto"):
            layer = ta.ADMM(ta.Blur(psf), rho1=rho1, rho2=rho2, backend=backend)
            solution = layer.solve(torch.tensor(b).reshape(1, 1, *x.shape), delta=delta)
            assert solution.iterations.item() == k
            np.testing.assert_allclose(flat(solution.x), expected, atol=1e-9)
        assert psnr(solution.x, x) > psnr(torch.tensor(b).reshape(solution.x.shape), x) + 10
        counts[rho1, rho2] = k
    # As in the paper, a larger ρ₁ stops sooner.
    assert counts[250, 10] > counts[1000, 10] > counts[4000, 10]


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_samples_stop_on_their_own_when_batch_channels_and_width_agree(boundary, backend):
    b, psf = rand(4, 4, 9, 4), rand(4, 4, 3, 2) / 3
    sigma, seen = torch.tensor([0.05, 0.3, 0.1, 0.2]).double(), []
    layer = ta.ADMM(rho1=10, rho2=5, backend=backend)
    together = layer.solve(b, ta.Blur(psf, boundary), sigma=sigma, callback=seen.append)
    assert len(set(together.iterations.tolist())) > 2
    assert together.history.energy.shape == (together.iterations.max(), 4)
    assert_close(seen[-1].x, together.x)
    assert [progress.last for progress in seen] == [False] * (len(seen) - 1) + [True]
    for i, k in enumerate(together.iterations):
        alone = layer.solve(b[i : i + 1], ta.Blur(psf[i : i + 1], boundary), sigma=sigma[i : i + 1])
        assert alone.iterations == k
        assert_close(alone.x[0], together.x[i])
        assert_close(alone.state.lam[0], together.state.lam[i])
        assert_close(alone.history.energy[:, 0], together.history.energy[:k, i])
        assert (together.history.energy[k:, i] == together.history.energy[k - 1, i]).all()


@pytest.mark.parametrize("stop", [ta.Discrepancy(max_iter=3), ta.Tolerance(max_iter=3), ta.GCV(3)])
def test_reaching_max_iter_says_so(stop):
    _, blur, b = blurred_photo()
    with pytest.warns(ta.ConvergenceWarning, match="1 of 2.*max_iter=3.*raise") as caught:
        solution = ta.ADMM(blur, stop=stop).solve(torch.cat([b, 0 * b]), sigma=0.005)
    assert caught[0].filename == __file__
    assert solution.converged.tolist() == [False, True]
    assert solution.iterations.tolist() == [3, 1]


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
@pytest.mark.parametrize("bounds", [None, (0.2, None)])
def test_a_solve_goes_on_from_its_state(boundary, bounds, backend):
    b, blur = photo(12, 10, torch.float64), ta.Blur(rand(3, 3) / 4, boundary)
    first, whole = (ta.ADMM(blur, stop=ta.Fixed(n), bounds=bounds, backend=backend) for n in (4, 8))
    state = first.solve(b).state
    kept = [part.clone() for part in state]
    assert_close(first(b, start=state), whole(b))
    assert_close(list(state), kept, rtol=0, atol=0)
    assert torch.equal(first(b, start=[0 * part for part in state[:3]]), first(b))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.002, 0.01, 0.05])
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_gcv_is_near_the_best_iterate(sigma, boundary, real_device):
    sharp, blur = photo(128, 128).to(real_device), ta.Blur(ta.psf.motion(11, 0), boundary)
    b = blur(sharp)
    b, sharp = b + noise(b, sigma), sharp if boundary == "periodic" else sharp[..., 5:-5]
    scores, state = [], torch.get_rng_state()
    ta.ADMM(blur, stop=ta.Fixed(60)).solve(
        b, callback=lambda now: scores.append(psnr(now.x, sharp))
    )
    layer = ta.ADMM(blur, stop=ta.GCV())
    assert psnr(layer(b), sharp) > max(scores) - 0.5
    assert torch.equal(layer(b), layer(b))
    assert_close(layer(torch.cat([b.flip(2), b]))[1:], layer(b), atol=1e-3, rtol=0)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("prior", ["tv", "sparsity", "haar"])
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
@pytest.mark.parametrize("value", [0.0, 0.7])
@pytest.mark.parametrize("stop", [ta.Discrepancy(), ta.GCV()])
def test_constant_images(prior, boundary, value, stop):
    b = torch.full((1, 2, 15, 18), value)
    solution = ta.ADMM(
        ta.Blur(ta.psf.gaussian(3, 0.6), boundary), PRIORS[prior](), stop=stop
    ).solve(b)
    assert solution.converged.all()
    # Sparsity prefers zero past the frame, and makes up for it just inside.
    assert_close(
        solution.x, b, atol=0.05 if (prior, boundary) == ("sparsity", "unknown") else 2e-3, rtol=0
    )


def test_bounds_beat_clipping_afterwards():
    sharp = (photo(96, 96) > 0.5).float()
    blur = ta.Blur(ta.psf.motion(13, 20))
    b = blur(sharp) + noise(sharp, 0.01)
    clipped = ta.ADMM(blur, stop=ta.GCV())(b).clamp(0, 1)
    bounded = ta.ADMM(blur, stop=ta.GCV(), bounds=(0, 1))(b)
    assert 0 <= bounded.min() <= bounded.max() <= 1
    assert psnr(bounded, sharp) > psnr(clipped, sharp) + 1


@pytest.mark.parametrize("prior", ["tv", "user"])
@pytest.mark.parametrize("size", [(5, 5), (4, 2)])
def test_an_unknown_boundary_lines_up_with_b(prior, size):
    scene, psf = photo(40, 50, torch.float64), torch.zeros(size)
    psf[size[0] // 2, size[1] // 2] = 1
    b = ta.Blur(psf, "unknown")(scene)
    x = ta.ADMM(ta.Blur(psf, "unknown"), PRIORS[prior]())(b, sigma=1e-3)
    assert_close(x, b, atol=0.01, rtol=0)


@pytest.mark.slow
def test_an_unknown_boundary_converges_to_the_problem_without_the_border():
    blur, prior, b = ta.Blur(rand(3) / 2, "unknown"), ta.TotalVariation(nu=0.1), rand(1, 1, 11)
    solution = ta.ADMM(blur, prior, weight=0.02, stop=ta.Tolerance(1e-8, 50000)).solve(b)
    periodic = ta.Blur(blur.psf)
    A, W = dense.matrices(lambda x: periodic(x)[..., :11], prior, solution.state.x.shape[1:])
    expected = dense.minimiser(A, W, flat(b), [([0], 1.0)], 0.1, weight=0.02)
    np.testing.assert_allclose(flat(solution.x), expected[:11], atol=1e-4)

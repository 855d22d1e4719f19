"""`VaryingBlur` against a matrix that is built point by point, and in the layer."""

import io
import itertools

import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import PRIORS, alternating, assert_gradients, flat, noise, photo, psnr, rand
from scipy import interpolate

import torch_admm as ta
from torch_admm._common import field

BOUNDARIES = ["periodic", "unknown"]


def point_by_point(psfs, frame, boundary):
    """Each column is the PSF that SciPy interpolates for that point of the scene."""
    rank = len(frame)
    size = np.array(psfs.shape[rank:])
    lead = (size - 1) // 2 * (boundary == "unknown")
    scene = np.array(frame) + (size - 1) * (boundary == "unknown")
    columns = []
    for point in np.ndindex(*scene):
        place, psf, image = np.array(point) - lead, psfs, np.zeros(frame)
        for at, length in zip(place, frame, strict=True):
            if len(psf) > 1 and length > 1:
                nodes = np.linspace(0, length - 1, len(psf))
                psf = interpolate.interp1d(nodes, psf, axis=0)(np.clip(at, 0, length - 1))
            else:
                psf = psf[0]
        for offset in np.ndindex(*size):
            target = place + offset - size // 2
            target = target % frame if boundary == "periodic" else target
            if ((target >= 0) & (target < frame)).all():
                image[tuple(target)] += psf[offset]
        columns.append(image.ravel())
    return np.stack(columns, 1), tuple(scene)


def tilted(boundary="periodic"):
    """Defocus that grows downwards, with a motion that turns from left to right."""
    rows = [
        [
            (ta.psf.disk(radius, size=11) + ta.psf.motion(7, angle, size=11)) / 2
            for angle in (10, 50, 100)
        ]
        for radius in (0.7, 2.0, 3.5)
    ]
    return ta.VaryingBlur(torch.stack([torch.stack(row) for row in rows]).float(), boundary)


def captured(boundary, sigma=0.005):
    blur, scene = tilted(boundary), photo(90, 100)
    b = blur(scene)
    sharp = scene if boundary == "periodic" else scene[..., 5:-5, 5:-5]
    return sharp, blur, b + noise(b, sigma)


@pytest.mark.slow
@given(
    axes=st.lists(
        st.tuples(st.integers(1, 7), st.integers(1, 5), st.integers(1, 4)), min_size=1, max_size=3
    ),
    boundary=st.sampled_from(BOUNDARIES),
)
def test_it_and_its_adjoint_are_the_dense_matrix(axes, boundary):
    frame, nodes, size = zip(*axes, strict=True)
    size = tuple(map(min, size, frame)) if boundary == "periodic" else size
    psfs = rand(*nodes, *size)
    A, scene = point_by_point(psfs.numpy(), frame, boundary)
    blur, x, y = ta.VaryingBlur(psfs, boundary), rand(1, 1, *scene), rand(1, 1, *frame, seed=1)
    np.testing.assert_allclose(flat(blur(x)), A @ flat(x), atol=1e-12)
    np.testing.assert_allclose(flat(blur.adjoint(y)), A.T @ flat(y), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_windows_that_are_shorter_than_the_frame(boundary, device):
    psfs = rand(6, 5, 3, 4)
    A, scene = point_by_point(psfs.numpy(), (29, 34), boundary)
    blur, x = ta.VaryingBlur(psfs.float(), boundary).to(device), rand(1, 1, *scene)
    np.testing.assert_allclose(flat(blur(x.float().to(device))), A @ flat(x), atol=1e-5)
    ta.check_adjoint(blur, x.float().to(device))


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_each_sample_and_channel_has_its_own_grid(boundary):
    psfs, x = rand(2, 3, 2, 3, 3, 3), rand(2, 3, 9, 10)
    together = ta.VaryingBlur(psfs, boundary)(x)
    for at in itertools.product(range(2), range(3)):
        alone = ta.VaryingBlur(psfs[at], boundary)(x[at][None, None])
        torch.testing.assert_close(together[at], alone[0, 0])


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_equal_psfs_are_a_blur(boundary):
    psf, x = ta.psf.motion(7, 30), photo(40, 44, torch.float64)
    plain, varying = ta.Blur(psf, boundary), ta.VaryingBlur(psf.expand(3, 4, -1, -1), boundary)
    torch.testing.assert_close(varying(x), plain(x))
    b = plain(x) + noise(plain(x), 0.01)
    expected = ta.ADMM(plain)(b, sigma=0.01)
    torch.testing.assert_close(ta.ADMM(varying)(b, sigma=0.01), expected)
    # PSFs that are being learned cannot be taken for one.
    learned = ta.VaryingBlur(torch.nn.Parameter(varying.psfs.clone()), boundary)
    assert psnr(ta.ADMM(learned)(b, sigma=0.01), expected.numpy()) > 38


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS)
def test_with_explicit_penalties_it_takes_the_papers_steps(prior, backend):
    blur, b = ta.VaryingBlur(rand(2, 3, 3, 2) / 3), rand(1, 1, 6, 8)
    layer = ta.ADMM(blur, PRIORS[prior](), rho1=30.0, rho2=2.0, stop=ta.Fixed(4), backend=backend)
    A, W = dense.matrices(blur, layer.prior, (1, 6, 8))
    *_, (x, _) = dense.iterates(A, W, flat(b), dense.GROUPS[prior], layer.prior.nu, 30, 2, 4)
    np.testing.assert_allclose(flat(layer(b)), x, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("exact", [False, True])
def test_gradients_reach_the_psfs_and_b(boundary, exact):
    def solve(psfs, b):
        rho = {"rho1": 20.0, "rho2": 2.0} if exact else {}
        blur = ta.VaryingBlur(psfs, boundary)
        return ta.ADMM(blur, stop=ta.Fixed(2), **rho)(b, sigma=0.05)

    inputs = rand(2, 2, 3, 3) / 4, rand(1, 1, 7, 8)
    assert_gradients(solve, [each.requires_grad_() for each in inputs])


@pytest.mark.slow
@pytest.mark.parametrize(("boundary", "prior"), alternating(BOUNDARIES, ["tv", "linear", "user"]))
def test_a_few_steps_do_as_well_as_an_exact_x_update(boundary, prior):
    sharp, blur, b = captured(boundary)
    exact = ta.ConjugateGradient(tol=1e-3)
    few, many = (
        ta.ADMM(blur, PRIORS[prior](), stop=ta.Fixed(10), cg=cg).solve(b, sigma=0.005)
        for cg in (None, exact)
    )
    assert few.history.cg_iterations.max() <= 4
    assert psnr(few.x, sharp.numpy()) > psnr(many.x, sharp.numpy()) - 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stop": ta.GCV()},
        {"weight": 3e-4, "stop": ta.Tolerance(1e-3)},
        {"bounds": (0, 1)},
        {"noise": ta.GaussianNoise(mask=rand(80, 90) > 0.1, saturation=0.8, outliers=True)},
        {"noise": ta.PoissonNoise(gain=2e-5, read_noise=0.004)},
    ],
    ids=lambda options: "-".join(options) or "default",
)
def test_every_rule_and_noise_model_beats_the_middle_psf(options):
    """Under one PSF too, the paper's rule gains only about 3 dB on so small a picture."""
    sharp, blur, b = captured("unknown")
    solution = ta.ADMM(blur, **options).solve(b)
    middle = ta.ADMM(ta.Blur(blur.psfs[1, 1], "unknown"))(b)
    assert solution.converged.all()
    assert (
        psnr(solution.x, sharp.numpy())
        > max(psnr(middle, sharp.numpy()), psnr(b, sharp.numpy())) + 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["photo", "general"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_pretrained_models_beat_tv(name, boundary):
    sharp, blur, b = captured(boundary)
    with torch.no_grad():
        found = ta.pretrained(name)(b, blur, sigma=0.005)
    assert psnr(found, sharp.numpy()) > psnr(ta.ADMM(blur)(b, sigma=0.005), sharp.numpy()) + 1


@pytest.mark.slow
def test_samples_stop_on_their_own(device):
    psfs = torch.stack([tilted().psfs, tilted().psfs.flip(0)])[:, None].to(device)
    b, sigma = ta.VaryingBlur(psfs)(photo(24, 70).expand(2, -1, -1, -1).to(device)), [0.003, 0.05]
    both = ta.ADMM(ta.VaryingBlur(psfs)).solve(b, sigma=torch.tensor(sigma, device=device))
    assert len(set(both.iterations.tolist())) == 2
    for index in range(2):
        alone = ta.ADMM(ta.VaryingBlur(psfs[index, 0]))(b[index, None], sigma=sigma[index])
        torch.testing.assert_close(both.x[index, None], alone, atol=1e-3, rtol=0)


def test_a_volume_whose_psf_widens_with_depth():
    psfs = torch.stack([ta.psf.gaussian((5, 7, 7), width) for width in (0.5, 1.0, 1.6)])
    blur = ta.VaryingBlur(psfs[:, None, None].float())
    sharp = (rand(1, 1, 6, 5, 5) > 0.6).float()
    sharp = torch.nn.functional.interpolate(sharp, scale_factor=4)
    b = blur(sharp) + noise(sharp, 0.005)
    found, middle = (
        ta.ADMM(A, stop=ta.Fixed(20))(b, sigma=0.005) for A in (blur, ta.Blur(psfs[1]))
    )
    assert psnr(found, sharp.numpy()) > psnr(middle, sharp.numpy()) + 10


def test_spectra_that_are_not_kept_give_the_same(monkeypatch):
    _, blur, b = captured("unknown")
    layer = ta.ADMM(blur, stop=ta.Fixed(2))
    kept = layer(b)
    monkeypatch.setattr(field, "_ALWAYS_KEPT", 0)
    monkeypatch.setattr(field, "_KEPT_PER_PIXEL", 0)
    torch.testing.assert_close(layer(b), kept)


def test_it_is_saved_and_pickled(tmp_path):
    _, blur, b = captured("unknown")
    layer, pickled = ta.ADMM(blur, stop=ta.Fixed(2)), io.BytesIO()
    ta.save(layer, tmp_path / "layer.pt")
    torch.save(layer, pickled)
    pickled.seek(0)
    for twin in (ta.load(tmp_path / "layer.pt"), torch.load(pickled, weights_only=False)):
        assert torch.equal(twin(b), layer(b))


@pytest.mark.parametrize("degree", [None, 1, 2])
def test_scattered_places_give_back_a_linear_field(degree):
    def psf_at(row, column):
        return 3 + rand(3, 3) * row / 50 - rand(3, 3, seed=1) * column / 70

    places = rand(12, 2, seed=2) * torch.tensor([49, 69])
    psfs = torch.stack([psf_at(*place) for place in places])
    blur = ta.VaryingBlur.from_places(psfs, places, (50, 70), nodes=(2, 3), degree=degree)
    expected = [[psf_at(row, column) for column in (0, 34.5, 69)] for row in (0, 49)]
    np.testing.assert_allclose(blur.psfs, np.array(expected), atol=1e-9)


def test_places_along_one_line_vary_along_it_alone():
    psfs = torch.stack([ta.psf.gaussian((5, 5, 5), width) for width in (0.6, 1.0, 1.5)])
    places = [(depth, 7, 9) for depth in (0, 10, 20)]
    grid = ta.VaryingBlur.from_places(psfs, places, (21, 30, 30), nodes=3).psfs
    torch.testing.assert_close(grid, psfs[:, None, None].expand_as(grid))


def test_psfs_beyond_the_places_keep_their_sum_and_sign():
    psfs = torch.stack([ta.psf.gaussian(7, width) for width in (0.6, 2.0)])
    grid = ta.VaryingBlur.from_places(
        psfs[:, None].expand(-1, 3, -1, -1), [(4, 4), (6, 6)], (11, 11)
    ).psfs
    assert grid.shape == (1, 3, 9, 9, 7, 7)
    assert grid.min() >= 0
    torch.testing.assert_close(grid.sum((-1, -2)), torch.ones_like(grid[..., 0, 0]))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: ta.VaryingBlur(rand(3, 5, 5)), r"psfs\[:, None\]"),
        (lambda: ta.VaryingBlur(0 * rand(2, 2, 3, 3)), "all zero"),
        (lambda: ta.VaryingBlur(rand(2, 3, 3, 3))(rand(1, 1, 4, 8, 8)), "with 6 axes"),
        (lambda: ta.VaryingBlur(rand(2, 2, 9, 9))(rand(1, 1, 8, 8)), "larger than the data"),
        (lambda: ta.VaryingBlur.from_places(rand(3, 3, 3), rand(2, 2), (9, 9)), "one place for"),
        (lambda: ta.VaryingBlur.from_places(rand(1, 3, 3), [(3, 20)], (30, 9)), "row before"),
        (lambda: ta.VaryingBlur.from_places(rand(4, 3, 3), rand(4, 2), (9, 9), degree=2), "lower"),
        (lambda: ta.VaryingBlur.from_places(rand(3, 3), [1, 1, 2], (9,)), "must all differ"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake()


def test_long_runs_between_nodes_are_cut_into_windows():
    psfs = rand(3, 5)
    A, scene = point_by_point(psfs.numpy(), (700,), "unknown")
    blur, x = ta.VaryingBlur(psfs, "unknown"), rand(1, 1, *scene)
    assert len(field.FieldFilter(blur._field(x, (700,)), scene, [range(704)]).owners[0]) > 3
    np.testing.assert_allclose(flat(blur(x)), A @ flat(x), atol=1e-12)
    ta.check_adjoint(blur, x)

"""`Radon`, against the exact projections of ellipses and against scikit-image."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from problems import noise, psnr, rand
from skimage import transform
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._operators.tomography import projector

# The middle as (row, column) from the axis, the two radii, the turn in radians and the density.
ELLIPSES = ((-3, 4, 24, 17, 0.4, 1.0), (6, -2, 9, 5, -0.9, 0.7), (-12, 8, 4, 6, 0.0, -0.5))
GEOMETRIES = {
    "parallel": {"angles": np.arange(90) * 2.0, "size": 64},
    "uneven and off the middle": {
        "angles": np.random.default_rng(0).uniform(-200, 400, 300),
        "size": (61, 70),
        "detectors": 80,
        "centre": 43.3,
    },
    "fan": {"angles": np.arange(180) * 2.0, "size": 64, "detectors": 75, "source": 90.0},
    "short fan": {"angles": 70 + np.arange(120) * 2.0, "size": 64, "detectors": 75, "source": 90.0},
}
every_geometry = pytest.mark.parametrize("name", GEOMETRIES)


def drawn(shape, finer=8):
    row, column = np.meshgrid(
        *((np.arange(finer * n) + 0.5) / finer - 0.5 - n // 2 for n in shape), indexing="ij"
    )
    image = 0
    for top, left, long, short, turn, density in ELLIPSES:
        place = (column - left + 1j * (row - top)) * np.exp(-1j * turn)
        image = image + density * (np.hypot(place.real / long, place.imag / short) < 1)
    return torch.tensor(transform.downscale_local_mean(image, finer))[None, None]


def chords(A):
    """The lengths inside each ellipse, of lines through each cell and the source."""
    turn = np.exp(-1j * np.radians(A.angles))[:, None]
    cells = (np.arange(A.detectors) - A.centre) * turn
    direction = 1j * turn if A.source is None else 1j * turn * A.source - cells
    sums = 0
    for top, left, long, short, angle, density in ELLIPSES:
        start, step = (v * np.exp(-1j * angle) for v in (cells - left - 1j * top, direction))
        start, unit = (v.real / long + 1j * v.imag / short for v in (start, step / abs(step)))
        distance = (start * unit.conj()).imag / abs(unit)
        sums = sums + density * 2 * np.sqrt((1 - distance**2).clip(0)) / abs(unit)
    return torch.tensor(sums)[None, None]


@pytest.fixture(params=["matrices", "kernel", "plain torch"])
def way(request, monkeypatch):
    monkeypatch.setattr(projector, "_held", weakref.WeakValueDictionary())
    if request.param != "matrices":
        monkeypatch.setattr(projector, "_MOST_STORED", 0)
    if request.param == "plain torch":
        monkeypatch.setattr(projector, "_kernel", lambda: None)
        monkeypatch.setattr(projector, "_CPU_CHUNK", 2**15)


@every_geometry
def test_it_gives_the_chords_of_ellipses_and_has_an_exact_adjoint(name, way):
    A = ta.Radon(**GEOMETRIES[name])
    x, exact = drawn(A.size), chords(A)
    # That much is from drawing the ellipses in pixels. Half a cell off would give 4%.
    assert (A(x) - exact).norm() < 0.016 * exact.norm()
    assert ta.check_adjoint(A, x.expand(2, 3, -1, -1)) < 1e-12
    assert_close(A(x.float()), A(x).float(), atol=1e-3, rtol=0)


def test_rays_that_miss_or_graze_x_are_alike_in_each_way(way):
    angles = [0, 45, 90, 135, 180, 1e-9, 44.9999, 270]
    A = ta.Radon(angles, (3, 5), detectors=21, centre=10)
    b = A(torch.ones(1, 1, 3, 5, dtype=torch.float64))[0, 0]
    assert_close(b[0], torch.tensor([0.0] * 8 + [3] * 5 + [0] * 8).double())
    assert_close(b[2], torch.tensor([0.0] * 9 + [5] * 3 + [0] * 9).double())
    assert_close(b[5], b[0])
    assert not b[:, :6].any()


def test_by_default_it_is_scikit_images():
    x, angles = drawn((64, 64)), np.arange(30) * 6.0
    theirs = transform.radon(x[0, 0].numpy(), angles).T
    assert np.linalg.norm(ta.Radon(angles, 64)(x)[0, 0].numpy() - theirs) < 0.004 * np.linalg.norm(
        theirs
    )


@every_geometry
def test_filtered_back_projection_inverts_the_chords(name):
    A = ta.Radon(**GEOMETRIES[name])
    x, found = drawn(A.size), A.filtered_back_projection(chords(A))
    assert found[x == 1].mean().item() == pytest.approx(1, abs=0.01)
    assert psnr(found[x != 0], x[x != 0].numpy()) > 28
    assert found[x == 0].abs().mean() < 0.03


def test_a_stack_is_its_slices_on_any_device(device):
    A, x = ta.Radon([10, 70, 130], (6, 7), source=20), rand(2, 2, 3, 6, 7).float()
    b = A(x.to(device))
    assert_close(b.cpu(), torch.stack([A(each) for each in x.unbind(2)], 2))
    for method in (A.adjoint, A.filtered_back_projection):
        assert_close(method(b).cpu()[:, :, 1], method(b.cpu()[:, :, 1]))
    assert A(x[:0]).shape == (0, 2, 3, 3, 7)
    assert A.adjoint(b.cpu().to("meta")).shape == x.shape


def test_a_prior_joins_the_slices_of_a_stack():
    A, x = ta.Radon(np.arange(16) * 11.25, 64), drawn((64, 64)).float()
    stack = x[:, :, None].repeat(1, 1, 6, 1, 1)
    b = A(stack) + noise(A(stack), 1.0)
    together, apart = ta.ADMM(A)(b)[0, 0], ta.ADMM(A)(b[0].transpose(0, 1))[:, 0]
    assert psnr(together, x.numpy()) > psnr(apart, x.numpy()) + 1


def test_it_has_derivatives_of_any_kind():
    A, x = ta.Radon([10, 70, 130], 4), rand(1, 1, 4, 4).requires_grad_()
    for function, given in ((A, x), (A.adjoint, A(x).detach().requires_grad_())):
        assert torch.autograd.gradcheck(function, given, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda v: A(v).square(), x)
    assert_close(torch.vmap(A)(torch.stack([x, 2 * x]))[1], 2 * A(x))
    with torch.autocast("cpu"):
        assert A(x.float()).dtype == torch.float32


@pytest.mark.slow
def test_it_compiles_whole_and_exports():
    A, x = ta.Radon([10, 70, 130], 8), rand(2, 1, 8, 8).float().requires_grad_()
    found = [
        (value := each(x), *torch.autograd.grad(value.square().sum(), x))
        for each in (A, torch.compile(A, fullgraph=True))
    ]
    assert_close(*found)
    exported = torch.export.export(A, (x.detach(),)).module()
    del A
    assert_close(exported(x.detach()), found[0][0])


def test_its_matrices_go_with_it_and_are_in_no_pickle():
    A = ta.Radon(np.arange(40) * 4.5, 50)
    A.adjoint(b := A(rand(1, 1, 50, 50)))
    assert len(pickle.dumps(A)) < 2000
    assert b"tomography" not in pickle.dumps(A)
    assert torch.equal(copy.deepcopy(A).half()(rand(1, 1, 50, 50)), b)
    held = weakref.ref(A._projector)
    del A
    gc.collect()
    assert held() is None


def test_radians_and_a_square_transposed_sinogram_are_named():
    with pytest.warns(UserWarning, match="radians.*rad2deg"):
        ta.Radon(torch.linspace(0, torch.pi, 30), 16)
    A = ta.Radon(np.arange(64) * 180 / 64, 64)
    with pytest.warns(UserWarning, match=r"transposed.*b\.mT"):
        A.check_measurements(chords(A).mT)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("angles", [[0], [0, 3], np.arange(64) * 0.5, np.arange(64) * 5.625])
def test_what_is_right_gets_no_warning(angles):
    A = ta.Radon(angles, 64)
    A.check_measurements(chords(A))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: ta.ADMM(A)(rand(1, 1, 8, 3)), r"transposed, so pass b\.mT"),
        (lambda A: ta.ADMM(A)(rand(1, 1, 3, 5, 8)), r"pass b\.transpose\(2, 3\)"),
        (lambda A: ta.ADMM(A)(rand(1, 1, 4, 8)), "3 views of 8 detectors"),
        (lambda A: ta.ADMM(A)(rand(1, 3, 8)), "axis for the channel"),
        (lambda A: A(rand(1, 1, 8, 9)), "give Radon the size"),
        (lambda _: ta.Radon(60, 8), "one value for each view"),
        (lambda _: ta.Radon(rand(3).requires_grad_(), 8), "cannot be learned"),
        (lambda _: ta.Radon([0, np.nan], 8), "angles must be finite"),
        (lambda _: ta.Radon([0], 8, centre=-2.5), "from the first cell"),
        (lambda _: ta.Radon([0], 8, source=3), "source must lie outside"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call(ta.Radon([0, 60, 120], 8))

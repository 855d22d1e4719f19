"""Further axes, `out`, and Dask, against the result in memory."""

import dask
import dask.array as da
import distributed
import h5py
import numpy as np
import pytest
import torch
import zarr
from scipy import ndimage
from skimage import data

import torch_admm as ta
from torch_admm._deconvolution.streaming import pieces

PSF = ta.psf.gaussian(7, 1.2).numpy()
RNG = np.random.default_rng(0)
RGB = ndimage.convolve(data.astronaut()[:150, 150:320] / 255, PSF[..., None])
RGB = (RGB + RNG.normal(0, 0.01, RGB.shape)).astype("f4")
GREY = RGB[..., 1].copy()
TIMES = np.moveaxis(RGB[:60, :70], -1, 0) * np.float32([[[1]], [[50]], [[3]]])


def close(found, expected):
    np.testing.assert_allclose(np.asarray(found), expected, atol=2e-5 * np.abs(expected).max())


@pytest.fixture
def solves(monkeypatch):
    """The tiles that are solved. One more than `most` interrupts the run."""

    class Solves(list):
        most = np.inf

    def counted(*arguments, solve=ta.ADMM.solve, **options):
        if len(seen) >= seen.most:
            raise KeyboardInterrupt
        seen.append(1)
        return solve(*arguments, **options)

    seen = Solves()
    monkeypatch.setattr(ta.ADMM, "solve", counted)
    return seen


@pytest.mark.slow
def test_further_axes_are_independent():
    x, report = ta.deconvolve(TIMES, PSF, full_output=True)
    each = [ta.deconvolve(image, PSF, full_output=True) for image in TIMES]
    assert np.array_equal(x, [one for one, _ in each])
    assert report.sigma == tuple(one.sigma[0] for _, one in each)
    traces = torch.tensor(GREY[:4].reshape(2, 2, -1))
    assert torch.equal(ta.deconvolve(traces, PSF[3])[1, 0], ta.deconvolve(traces[1, 0], PSF[3]))


def test_further_axes_with_channels_and_maps():
    movie, mask = np.stack([RGB[:50, :60], RGB[50:100, :60]]), RNG.random((2, 50, 60)) > 0.1
    sigma = np.reshape([0.01, 0.03], (2, 1, 1, 1))
    x = ta.deconvolve(movie, PSF, channel_axis=-1, mask=mask, sigma=sigma)
    assert np.array_equal(
        x[1], ta.deconvolve(movie[1], PSF, channel_axis=-1, mask=mask[1], sigma=0.03)
    )
    shared = ta.deconvolve(movie, PSF, channel_axis=3, mask=mask[1], sigma=0.03)
    assert np.array_equal(shared[1], x[1])
    with pytest.raises(ValueError, match="mask must have the shape of the image"):
        ta.deconvolve(TIMES, PSF, mask=np.ones((2, 60, 70)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["numpy", "zarr", "hdf5", "memmap", "tensor"])
def test_out_takes_the_same_blend_whatever_it_held(kind, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        image, out = {
            "numpy": lambda: (RGB, np.empty_like(RGB)),
            "zarr": lambda: (zarr.array(RGB), zarr.zeros(RGB.shape, dtype="f4")),
            "hdf5": lambda: (file.create_dataset(n, data=RGB) for n in "ab"),
            "memmap": lambda: (RGB, np.memmap(tmp_path / "a", "f4", "w+", shape=RGB.shape)),
            "tensor": lambda: (torch.tensor(RGB), torch.empty(RGB.shape)),
        }[kind]()
        out[...] = np.nan
        how = {"channel_axis": -1, "tile": 60}
        assert ta.deconvolve(image, PSF, out=out, **how) is out
        close(out[...], ta.deconvolve(RGB, PSF, **how))
        assert not dict(getattr(out, "attrs", {}))


def test_an_out_of_integers_is_rounded_and_warns_of_clipping():
    out = np.empty(GREY.shape, "u2")
    ta.deconvolve(1000 * GREY, PSF, out=out)
    assert np.abs(out - ta.deconvolve(1000 * GREY, PSF).clip(0)).max() < 0.51
    with pytest.warns(UserWarning, match="passes the range of uint8"):
        ta.deconvolve(1000 * GREY, PSF, out=np.empty(GREY.shape, "u1"))


@pytest.mark.parametrize(
    ("out", "error", "words"),
    [
        ([], TypeError, "out must be an array"),
        (np.empty((3, 3)), ValueError, "the result's shape"),
        (np.empty(GREY.shape, bool), ValueError, "real numbers"),
        (GREY[::-1], ValueError, "not be the image itself"),
    ],
)
def test_a_bad_out(out, error, words):
    with pytest.raises(error, match=words):
        ta.deconvolve(GREY, PSF, out=out)


@pytest.mark.slow
@pytest.mark.parametrize("stopped_after", [1, 4, 7])
def test_a_stopped_run_is_marked_and_goes_on(solves, stopped_after, tmp_path):
    movie = np.stack([GREY[:120, :120], GREY[30:, 50:]])
    expected, out = ta.deconvolve(movie, PSF, tile=60), tmp_path / "out.zarr"
    zarr.create_array(out, shape=movie.shape, dtype="f4")
    solves.clear()
    solves.most = stopped_after
    with pytest.raises(KeyboardInterrupt):
        ta.deconvolve(movie, PSF, tile=60, out=zarr.open(out))
    for use in (lambda: ta.deconvolve(zarr.open(out), PSF), lambda: ta.read_image(out)):
        with pytest.raises(ValueError, match="some of its tiles are missing"):
            use()
    solves.most = np.inf
    ta.deconvolve(movie, PSF, tile=60, out=zarr.open(out))
    assert len(solves) == 8
    close(ta.read_image(out).pixels, expected)


def test_another_run_starts_afresh(solves):
    out, solves.most = zarr.zeros(GREY.shape, dtype="f4"), 3
    with pytest.raises(KeyboardInterrupt):
        ta.deconvolve(GREY, PSF, tile=90, out=out)
    solves.most = np.inf
    close(ta.deconvolve(2 * GREY, PSF, tile=90, out=out), ta.deconvolve(2 * GREY, PSF, tile=90))


@pytest.mark.slow
def test_a_huge_image_is_only_read_in_pieces(monkeypatch):
    class Watched:
        shape, dtype, largest = (450, 510), GREY.dtype, 0

        def __getitem__(self, place):
            self.largest = max(self.largest, image[place].size)
            return image[place]

    monkeypatch.setattr(pieces, "MOST_INSPECTED", 2**17)
    image = np.pad(GREY, [(0, 300), (0, 340)], "symmetric")
    image[100::130, 110::120], image[300:305, 200] = 30, np.nan
    source, out = Watched(), np.empty_like(image)
    report = ta.deconvolve(source, PSF, tile=150, out=out, full_output=True)[1]
    assert source.largest < image.size / 4
    assert report.sigma == (pytest.approx(0.01, rel=0.1),)
    assert (report.missing, report.outliers) == (5, 12)
    assert np.abs(out - ta.deconvolve(image, PSF, tile=150)).max() < 0.03
    close(ta.deconvolve(da.from_array(image, 200), PSF, tile=150), out)


@pytest.mark.slow
def test_a_dask_array_gives_a_lazy_one(solves):
    reads = []
    image = da.from_array(RGB, 64).map_blocks(lambda block: reads.append(1) or block, meta=RGB[:0])
    x, report = ta.deconvolve(image, PSF, channel_axis=-1, tile=60, full_output=True)
    assert not reads
    assert not solves
    x[:10, :10].compute()
    assert len(solves) == 1
    expected, wanted = ta.deconvolve(RGB, PSF, channel_axis=-1, tile=60, full_output=True)
    x, report = dask.compute(x, report)
    close(x, expected)
    assert (report.sigma, report.tiles) == (wanted.sigma, wanted.tiles)


@pytest.mark.slow
def test_on_a_cluster_of_two_workers(command, tmp_path):
    movie = np.stack([TIMES[:2], TIMES[1:]])
    ta.write_image(tmp_path / "a.tif", ta.Picture(movie, "TCYX", movie.dtype))
    how = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **how) as cluster, distributed.Client(cluster):
        x = ta.deconvolve(da.from_array(movie, (1, 1, 32, 32)), PSF, tile=40).compute()
        line = "deblur a.tif --psf gaussian:1 --tile 40 -o"
        assert command(line, "far.zarr", "--scheduler", cluster.scheduler_address)[0] == 0
    close(x, ta.deconvolve(movie, PSF, tile=40))
    assert command(line, "near.tif")[0] == 0
    close(*(ta.read_image(tmp_path / name).pixels for name in ("far.zarr", "near.tif")))

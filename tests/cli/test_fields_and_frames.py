"""The command with a grid of PSFs, and with several frames."""

import json

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from astropy.wcs import WCS
from problems import noise, photo, psnr

import torch_admm as ta

GRID = ta.psf.gaussian(9, torch.linspace(0.5, 2, 6)[:, None]).reshape(2, 3, 9, 9).numpy()
PSFS = ["motion:9,0", "motion:9,60", "motion:9,120"]


@pytest.fixture
def varying(command):
    b = ta.VaryingBlur(GRID, "unknown")(photo(56, 68))
    np.save("b.npy", b := (b + noise(b, 0.005))[0, 0].numpy())
    return b


@pytest.fixture
def burst(command, tmp_path):
    """Returns the scene, and writes its frames."""
    scene = photo(90, 90)
    (tmp_path / "frames").mkdir()
    for index, text in enumerate(PSFS):
        b = ta.Blur(ta.read_psf(text))(scene).roll((index, -2 * index), (2, 3))[..., 13:77, 13:77]
        tifffile.imwrite(f"frames/{index}.tif", (b + noise(b, 0.02, index))[0, 0].numpy())
    return scene[0, 0, 13:77, 13:77].numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values", "flags"),
    [
        ("grid.npy", GRID, ""),
        ("grid.npy", GRID, "--psf-grid 2,3"),
        ("pages.tif", GRID.reshape(6, 9, 9), "--psf-grid 2,3"),
        ("mosaic.tif", np.block([list(row) for row in GRID]), "--psf-grid 2x3"),
    ],
)
def test_a_grid_from_a_file(command, varying, name, values, flags):
    (np.save if name.endswith("npy") else tifffile.imwrite)(name, values)
    assert command(f"deblur b.npy --psf {name} {flags} -o x.npy")[::2] == (0, "")
    expected = ta.deconvolve(varying, ta.VaryingBlur(GRID))
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-4)


def test_read_psf_normalises_each_of_a_grid(tmp_path):
    np.savez(tmp_path / "grid.npz", psfs=GRID * np.arange(1, 4)[:, None, None])
    np.testing.assert_allclose(ta.read_psf(tmp_path / "grid.npz"), GRID)


def test_files_are_merged_with_a_psf_for_each(command, burst):
    flags = " ".join(f"--psf {text}" for text in PSFS)
    status, printed, _ = command(f"deblur frames --merge {flags} -o frames/x.tif --json")
    assert status == 0
    np.testing.assert_allclose(json.loads(printed)["shifts"], [(0, 0), (1, -2), (2, -4)], atol=0.15)
    assert command(f"deblur frames/0.tif --psf {PSFS[0]} -o one.tif")[0] == 0
    merged = tifffile.imread("frames/x.tif")
    assert psnr(merged, burst) > psnr(tifffile.imread("one.tif"), burst) + 2
    # The result is not taken for a fourth frame.
    assert command(f"deblur frames --merge {flags} -o frames/x.tif --overwrite")[0] == 0
    np.testing.assert_allclose(tifffile.imread("frames/x.tif"), merged, atol=1e-5)


def test_the_pages_of_one_file_are_merged_and_enlarged(command, burst):
    pages = np.array([tifffile.imread(f"frames/{index}.tif") for index in (0, 0)])[:, :32, :32]
    sizes = {"axes": "TYX", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2}
    tifffile.imwrite("pages.ome.tif", pages, metadata=sizes)
    line = "deblur pages.ome.tif --merge --factor 2 --psf gaussian:1 --side-by-side -o x.ome.tif"
    assert command(line)[0] == 0
    result = ta.read_image("x.ome.tif")
    assert (result.axes, result.pixels.shape) == ("YX", (64, 64))
    assert result.metadata["voxel"]["X"] == (0.1, "µm")
    assert ta.read_image("x.ome_side_by_side.png").pixels.shape == (64, 128)


def test_an_enlarged_star_keeps_its_place_on_the_sky(command):
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRPIX1": 7.0, "CRPIX2": 9.0}
    cards |= {
        "CD1_1": 1e-3,
        "CD1_2": 2e-4,
        "CD2_1": -2e-4,
        "CD2_2": 1e-3,
        "CRVAL1": 10,
        "CRVAL2": 20,
    }
    cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": 2e-3}
    fits.writeto("b.fits", photo(24, 24)[0, 0].numpy(), fits.Header(cards))
    assert command("deblur b.fits --factor 3 --psf gaussian:1.2 --sigma 0.01 -o x.fits")[0] == 0
    before, after = (WCS(fits.getheader(name)) for name in ("b.fits", "x.fits"))
    expected = before.pixel_to_world_values(20, 17)
    np.testing.assert_allclose(after.pixel_to_world_values(60, 51), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("b.npy --psf mosaic.npy --psf-grid 4,4", 2, "equal parts"),
        ("b.npy --psf disk:2 --psf-grid 2,2", 2, "for a file"),
        ("b.npy --psf grid.npy --factor 2", 2, "got a grid"),
        ("b.npy --psf auto --factor 2", 2, "finer grid"),
        ("frames --merge --psf disk:2 --psf disk:3", 2, "each of 3 frames"),
        ("frames b.npy --merge --psf disk:2", 1, "one shape"),
        ("b.npy --merge --psf disk:2", 1, "several files"),
    ],
)
def test_mistakes_are_named(command, varying, burst, line, status, words):
    np.save("grid.npy", GRID)
    np.save("mosaic.npy", np.block([list(row) for row in GRID]))
    found, _, errors = command(f"deblur {line} -o x.npy")
    assert (found, words in errors) == (status, True), errors


def test_a_merged_result_never_replaces_a_frame(command, burst):
    line = "deblur frames/0.tif frames/1.tif --merge --psf disk:2 -o frames/1.tif --overwrite"
    status, _, errors = command(line)
    assert (status, "would replace the input" in errors) == (1, True)

"""Images and PSFs as users have them."""

import dataclasses
import struct
import warnings
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

import torch_admm as ta

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
WRITTEN = ["png", "jpg", "tif", "npy", "bmp", "webp", "avif", "pgm", "fits"]


def pixels(*shape, dtype=np.uint8):
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1
    return (top * np.random.default_rng(0).random(shape)).astype(dtype)


def rewrite(path, suffix=None):
    """Read a file and write it again from floats, as deblurring does."""
    picture, copy = ta.read_image(path), path.with_name(f"copy{suffix or path.suffix}")
    ta.write_image(copy, dataclasses.replace(picture, pixels=picture.pixels.astype(np.float64)))
    return picture, copy


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_png_keeps_depth_and_alpha(tmp_path, dtype, samples, suffix):
    values, path = pixels(6, 7, samples, dtype=dtype).squeeze(), tmp_path / "Ünï 写真.PNG"
    path.write_bytes(imagecodecs.png_encode(values))
    picture, copy = rewrite(path, suffix)
    assert picture.axes == ("YXS" if samples > 2 else "YX")
    assert (
        (picture.alpha is not None) == (ta.read_image(copy).alpha is not None) == (samples % 2 == 0)
    )
    written = (
        imagecodecs.png_decode(copy.read_bytes()) if suffix == ".png" else tifffile.imread(copy)
    )
    np.testing.assert_array_equal(written, values, strict=True)


@pytest.mark.parametrize(
    ("name", "mode", "options", "meaning"),
    [
        ("a.png", "P", {}, "RGB"),
        ("a.png", "P", {"transparency": 3}, "RGBA"),
        ("a.png", "1", {}, "L"),
        ("a.tif", "P", {}, "RGB"),
        ("a.tif", "1", {}, "L"),
        ("a.tif", "CMYK", {"compression": "tiff_lzw"}, "CMYK"),
        ("a.tif", "RGBA", {}, "RGBA"),
    ],
)
def test_palettes_and_other_modes(tmp_path, name, mode, options, meaning):
    Image.fromarray(pixels(9, 8, 3)).convert(mode).save(tmp_path / name, **options)
    _, copy = rewrite(tmp_path / name)
    assert Image.open(copy).mode == meaning
    np.testing.assert_array_equal(Image.open(copy), Image.open(tmp_path / name).convert(meaning))


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg(tmp_path, mode):
    Image.radial_gradient("L").convert(mode).save(tmp_path / "a.JPG")
    _, copy = rewrite(tmp_path / "a.JPG")
    assert Image.open(copy).mode == mode
    np.testing.assert_allclose(
        np.asarray(Image.open(copy), int), Image.open(tmp_path / "a.JPG"), atol=4
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_orientation_is_applied_once(tmp_path, name, orientation):
    exif = Image.Exif()
    exif[0x0112], exif[0x010F] = orientation, "Maker"
    Image.fromarray(pixels(8, 12, 3)).save(tmp_path / name, exif=exif)
    shown = ImageOps.exif_transpose(Image.open(tmp_path / name))
    picture, copy = rewrite(tmp_path / name, ".png")
    np.testing.assert_array_equal(picture.pixels, shown)
    np.testing.assert_array_equal(ImageOps.exif_transpose(Image.open(copy)), shown)
    assert name == "a.tif" or Image.open(copy).getexif()[0x010F] == "Maker"


@pytest.mark.parametrize("source", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("target", [".jpg", ".png", ".tif"])
def test_profile_and_resolution(tmp_path, source, target):
    Image.fromarray(pixels(8, 8, 3)).save(
        tmp_path / f"a{source}", icc_profile=PROFILE, dpi=(300, 150)
    )
    info = Image.open(rewrite(tmp_path / f"a{source}", target)[1]).info
    assert info["icc_profile"] == PROFILE
    assert tuple(map(float, info["dpi"])) == pytest.approx((300, 150), abs=0.1)


@pytest.mark.parametrize("axes", ["ZYX", "TYX", "CYX", "TZCYX"])
@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_stacks_keep_axes_and_voxel_size(tmp_path, axes, flavour):
    values, path = pixels(*[3, 2, 3, 6, 7][-len(axes) :], dtype=np.uint16), tmp_path / "a.tif"
    if flavour == "imagej":
        options = {"resolution": (10, 5), "metadata": {"axes": axes, "spacing": 0.5, "unit": "um"}}
    else:
        sizes = {
            "PhysicalSizeX": 100,
            "PhysicalSizeXUnit": "nm",
            "PhysicalSizeY": 0.2,
            "PhysicalSizeZ": 0.5,
        }
        options = {"metadata": {"axes": axes, **sizes}, "photometric": "minisblack"}
    tifffile.imwrite(path, values, **{flavour: True}, **options)
    picture, copy = rewrite(path)
    for read in (picture, ta.read_image(copy)):
        assert read.axes == axes
        assert read.spacing == pytest.approx((0.5, 0.2, 0.1))
    with tifffile.TiffFile(copy) as tiff:
        assert getattr(tiff, f"is_{flavour}")
        np.testing.assert_array_equal(tiff.asarray(), values, strict=True)


def test_plain_pages_are_depth_and_planar_colour_is_colour(tmp_path):
    pages = [Image.fromarray(page) for page in pixels(3, 6, 7)]
    pages[0].save(tmp_path / "pages.tif", save_all=True, append_images=pages[1:])
    assert ta.read_image(rewrite(tmp_path / "pages.tif")[1]).axes == "ZYX"
    for page in pixels(3, 6, 7):
        tifffile.imwrite(tmp_path / "appended.tif", page, append=True)
    np.testing.assert_array_equal(ta.read_image(tmp_path / "appended.tif").pixels, pixels(3, 6, 7))
    tifffile.imwrite(
        tmp_path / "planar.tif", pixels(3, 6, 7), photometric="rgb", planarconfig="separate"
    )
    np.testing.assert_array_equal(
        ta.read_image(tmp_path / "planar.tif").pixels, pixels(3, 6, 7).transpose(1, 2, 0)
    )


@pytest.mark.parametrize(
    ("dtype", "expected"),
    [
        ("u1", [0, 2, 255]),
        ("i2", [-5, 2, 32767]),
        ("u8", [0, 2, 2**64 - 2048]),
        ("f4", [-5, 1.6, 1e30]),
    ],
)
@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
def test_integers_are_rounded_and_clipped(tmp_path, dtype, expected, name):
    picture = ta.Picture(np.array([[-5, 1.6, 1e30]]), "YX", np.dtype(dtype))
    with warnings.catch_warnings(record=True, action="always") as caught:
        ta.write_image(tmp_path / name, picture)
    assert ["are clipped" in str(each.message) for each in caught] == [True] * (dtype != "f4")
    np.testing.assert_array_equal(
        ta.read_image(tmp_path / name).pixels, np.array([expected], dtype), strict=True
    )


def test_writing_is_whole_or_nothing(tmp_path, monkeypatch):
    picture, path = ta.Picture(pixels(4, 4), "YX", np.uint8), tmp_path / "a.npy"
    path.write_text("precious")
    with pytest.raises(FileExistsError):
        ta.write_image(path, picture)
    with pytest.raises(ValueError, match="JPEG cannot hold uint16"):
        ta.write_image(tmp_path / "a.jpg", ta.Picture(pixels(4, 4), "YX", np.dtype("u2")))

    def full_disk(file, *_, **__):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="disk full"):
        ta.write_image(path, picture, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "precious"


@pytest.mark.parametrize("name", ["stack.tif", *(f"a.{suffix}" for suffix in WRITTEN)])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.9])
def test_a_cut_file_is_refused_by_name(tmp_path, name, kept):
    path, axes = tmp_path / name, "ZYX" if name == "stack.tif" else "YX"
    if name == "stack.tif":
        tifffile.imwrite(path, pixels(5, 64, 64), metadata=None, compression="zlib")
    else:
        ta.write_image(path, ta.Picture(pixels(96, 90), axes, np.uint8))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=name):
        ta.read_image(path)


def test_the_size_limit_is_judged_from_the_header(tmp_path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 100_000, 100_000, 8, 0, 0, 0, 0)
    small = imagecodecs.png_encode(pixels(4, 4))
    (tmp_path / "huge.png").write_bytes(
        small[:12] + header + struct.pack(">I", zlib.crc32(header)) + small[33:]
    )
    with pytest.raises(ValueError, match="has 10000 megapixels, over the limit of 250"):
        ta.read_image(tmp_path / "huge.png")
    for name in ("a.jpg", "a.tif", "a.npy"):
        ta.write_image(tmp_path / name, ta.Picture(pixels(100, 100, 3), "YXS", np.uint8, "rgb"))
        assert ta.read_image(tmp_path / name, max_megapixels=0.01).pixels.shape == (100, 100, 3)
        with pytest.raises(ValueError, match="over the limit"):
            ta.read_image(tmp_path / name, max_megapixels=0.009)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    for read in (ta.read_image, ta.read_psf):
        with pytest.raises(ValueError, match="holds object values"):
            read(tmp_path / "a.npy")

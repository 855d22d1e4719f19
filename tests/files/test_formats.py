"""The formats beyond PNG, JPEG and TIFF, each against a reader or writer of its own."""

import dataclasses
import sys
import warnings
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps, PngImagePlugin
from skimage import data
from test_files import PROFILE, pixels, rewrite

import torch_admm as ta

PHOTO = data.astronaut()[:128:2, 160:320:2]


def packet(more=""):
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description xmlns:rdf="r" xmlns:dc="d" '
        f'xmlns:tiff="t" xmlns:hdrgm="h" {more}><dc:rights>© Ünï</dc:rights></rdf:Description>'
        "</x:xmpmeta>"
    ).encode()


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        *(("a.bmp", mode) for mode in ("1", "L", "P", "RGB")),
        *(("a.webp", mode) for mode in ("RGB", "RGBA")),
        *(("a.pgm", "L"), ("a.ppm", "RGB"), ("a.pnm", "1")),
    ],
)
def test_lossless_formats(tmp_path, name, mode):
    Image.fromarray(pixels(9, 11, 4)).convert(mode).save(tmp_path / name)
    meaning = {"1": "L", "P": "RGB"}.get(mode, mode)
    expected = np.asarray(Image.open(tmp_path / name).convert(meaning))
    np.testing.assert_array_equal(Image.open(rewrite(tmp_path / name)[1]), expected, strict=True)


def test_bmp_keeps_alpha(tmp_path):
    Image.fromarray(pixels(9, 11, 4)).save(tmp_path / "a.png")
    picture, copy = rewrite(tmp_path / "a.png", ".bmp")
    np.testing.assert_array_equal(Image.open(copy), pixels(9, 11, 4))
    np.testing.assert_array_equal(ta.read_image(copy).alpha, picture.alpha)


def test_netpbm_of_any_depth(tmp_path):
    values = pixels(3, 4, 3, dtype=np.uint16)
    whole = b"P6\n4 3\n65535\n" + values.astype(">u2").tobytes()
    (tmp_path / "a.ppm").write_bytes(whole)
    picture, copy = rewrite(tmp_path / "a.ppm")
    np.testing.assert_array_equal(picture.pixels, values, strict=True)
    assert copy.read_bytes().split(maxsplit=4) == whole.split(maxsplit=4)
    (tmp_path / "a.pgm").write_text("P2\n# by hand\n3 1\n15\n0 5 15\n")
    assert ta.read_image(tmp_path / "a.pgm").pixels.tolist() == [[0, 85, 255]]


@pytest.mark.parametrize("name", ["a.webp", "a.avif", "a.heic", "a.jfif"])
def test_a_photograph_comes_upright_with_its_profile(tmp_path, name):
    exif, path = Image.Exif(), tmp_path / name
    exif[0x0112], exif[0x010F] = 6, "Maker"
    options = {"exif": exif.tobytes(), "icc_profile": PROFILE, "quality": 98}
    if name == "a.heic":
        pillow_heif.encode("RGB", (80, 64), PHOTO.tobytes(), path, **options)
    else:
        Image.fromarray(PHOTO).save(path, **options)
    copy = Image.open(rewrite(path, ".png" if name == "a.heic" else None)[1])
    assert np.abs(ImageOps.exif_transpose(copy) - np.rot90(PHOTO, -1).astype(int)).mean() < 3
    assert (copy.info["icc_profile"], copy.getexif()[0x010F]) == (PROFILE, "Maker")


@pytest.mark.parametrize("name", ["a.avif", "a.heic"])
def test_ten_bits_are_not_cut_to_eight(tmp_path, name):
    ramp = np.tile(np.arange(1024, dtype=np.uint16)[:, None], (64, 1, 3))
    if name == "a.avif":
        (tmp_path / name).write_bytes(imagecodecs.avif_encode(ramp, bitspersample=10, speed=10))
    else:
        pillow_heif.encode("RGB;16", (1024, 64), (ramp << 6).tobytes(), tmp_path / name, quality=-1)
    found = ta.read_image(tmp_path / name).pixels
    np.testing.assert_allclose(found / 65535, ramp / 1023, atol=0.002)
    assert len(np.unique(found)) > 900


def test_raw_is_developed_and_its_preview_passed_over(tmp_path):
    light = np.tile(np.linspace(0.05, 0.8, 96), (64, 1))
    tags = [
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50728, "2I", 3, (1, 1) * 3),  # AsShotNeutral
    ]
    mosaic = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50717, "H", 1, 4095)]
    with tifffile.TiffWriter(tmp_path / "a.DNG") as dng:
        dng.write(PHOTO[:8, :8], subfiletype=1, subifds=1, extratags=tags, metadata=None)
        counts = np.rint(4095 * light).astype(np.uint16)
        dng.write(counts, photometric="cfa", extratags=mosaic, metadata=None)
    picture = ta.read_image(tmp_path / "a.DNG")
    assert (picture.pixels.shape, picture.dtype) == ((64, 96, 3), np.uint16)
    linear = ((picture.pixels[8:-8, 8:-8] / 65535 + 0.055) / 1.055) ** 2.4
    np.testing.assert_allclose(linear, np.dstack([light[8:-8, 8:-8]] * 3), rtol=0.02)


@pytest.mark.parametrize("bits", range(2, 8))
def test_a_tiff_of_few_bits_fills_the_range(tmp_path, bits):
    levels = np.arange(2**bits, dtype=np.uint8).reshape(2, -1)
    tifffile.imwrite(tmp_path / "a.tif", levels, bitspersample=bits)
    found = ta.read_image(tmp_path / "a.tif").pixels
    np.testing.assert_allclose(found, levels / (2**bits - 1) * 255, atol=0.5)


@pytest.mark.parametrize("source", [".jpg", ".png", ".tif", ".webp", ".avif"])
@pytest.mark.parametrize("target", [".jpg", ".png", ".tif", ".webp", ".avif"])
def test_xmp_is_kept(tmp_path, source, target):
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", packet().decode(), zip=True)
    text.add_itxt("Title", "other")
    options = {"xmp": packet(), "pnginfo": text, "tiffinfo": {700: packet()}}
    Image.fromarray(PHOTO[:16, :16]).save(tmp_path / f"a{source}", **options)
    assert Image.open(rewrite(tmp_path / f"a{source}", target)[1]).info["xmp"] == packet()


def test_xmp_does_not_turn_the_result_again(tmp_path):
    Image.fromarray(PHOTO).save(tmp_path / "a.jpg", xmp=packet('tiff:Orientation="6"'))
    copy = Image.open(rewrite(tmp_path / "a.jpg")[1])
    assert ImageOps.exif_transpose(copy).size == (64, 80)


@pytest.mark.parametrize(
    ("more", "lost"), [("", "second frame"), ('hdrgm:Version="1"', "gain map")]
)
def test_what_is_dropped_is_named(tmp_path, more, lost):
    first = Image.fromarray(PHOTO)
    first.save(tmp_path / "a.mpo", save_all=True, append_images=[first], xmp=packet(more))
    with pytest.warns(UserWarning, match=f"leaves out the input's {lost}$"):
        copy = rewrite(tmp_path / "a.mpo", ".jpg")[1]
    assert not ElementTree.fromstring(Image.open(copy).info["xmp"])[0].attrib
    with pytest.warns(UserWarning, match="XMP"):
        rewrite(copy, ".bmp")


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "u4", "f4", "f8"])
def test_fits_keeps_type_shape_and_header(tmp_path, dtype):
    values = pixels(1, 6, 7, dtype=dtype)
    header = fits.Header([("OBJECT", "M 57", "the Ring"), ("HISTORY", "flat-fielded")])
    fits.writeto(tmp_path / "a.fits", values, header, checksum=True)
    picture, copy = rewrite(tmp_path / "a.fits")
    np.testing.assert_array_equal(picture.pixels, values[0], strict=True)
    with warnings.catch_warnings(action="error"):
        written, kept = fits.getdata(copy, header=True, checksum=True)
    np.testing.assert_array_equal(written, values)
    assert kept["BITPIX"] == fits.getheader(tmp_path / "a.fits")["BITPIX"]
    assert (kept.comments["OBJECT"], kept["HISTORY"][0]) == ("the Ring", "flat-fielded")


def test_fits_keeps_scaling_blanks_and_other_extensions(tmp_path):
    stored = np.array([[-32768, 10, 20], [30, 40, 50]], np.int16)
    image = fits.ImageHDU(stored, name="SCI")
    image.header.update(BSCALE=0.5, BZERO=100, BLANK=-32768)
    others = [fits.ImageHDU(pixels(2, 3, dtype="u2"), name="DQ")]
    fits.HDUList([fits.PrimaryHDU(), image, *others]).writeto(tmp_path / "a.fits")
    picture = ta.read_image(tmp_path / "a.fits")
    np.testing.assert_array_equal(picture.pixels, [[np.nan, 105, 110], [115, 120, 125]])
    result = dataclasses.replace(picture, pixels=np.array([[1, -16284, 1e5], [0, 0, 101.0]]))
    with pytest.warns(UserWarning, match="extension 2|clipped at 16,483.5") as caught:
        ta.write_image(tmp_path / "b.fits", result)
    assert len(caught) == 2
    with fits.open(tmp_path / "b.fits", do_not_scale_image_data=True) as units:
        assert [units["SCI"].header[key] for key in ("BSCALE", "BZERO")] == [0.5, 100]
        assert units["SCI"].data.tolist() == [[-32768, -32767, 32767], [-200, -200, 2]]
    np.testing.assert_array_equal(fits.getdata(tmp_path / "b.fits", "DQ"), pixels(2, 3, dtype="u2"))
    with pytest.warns(UserWarning, match="copied unchanged"):
        ta.write_image(tmp_path / "c.fits", result.as_float())
    np.testing.assert_array_equal(fits.getdata(tmp_path / "c.fits")[0], [np.nan, -16284, 1e5])


def test_compressed_fits(tmp_path):
    values = pixels(3, 20, 30, dtype="i2")
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(values)]).writeto(tmp_path / "a.fits.fz")
    picture, copy = rewrite(tmp_path / "a.fits.fz", ".fits")
    assert picture.axes == "CYX"
    np.testing.assert_array_equal(fits.getdata(copy), values)


@pytest.mark.parametrize(
    ("suffix", "name"),
    [("gif", "GIF"), ("jp2", "JPEG 2000"), ("pdf", "PDF"), ("tga", "Targa"), ("ico", "icon")],
)
def test_other_formats_are_refused_by_name(tmp_path, suffix, name):
    Image.fromarray(PHOTO).save(tmp_path / f"a.{suffix}")
    with pytest.raises(ValueError, match=f"it is an? {name}.*convert"):
        ta.read_image(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize("suffix", ["png", "webp", "avif"])
def test_an_animation_is_refused(tmp_path, suffix):
    frames = [Image.fromarray(frame) for frame in pixels(2, 16, 16, 3)]
    frames[0].save(tmp_path / f"a.{suffix}", save_all=True, append_images=frames[1:])
    with pytest.raises(ValueError, match="animated"):
        ta.read_image(tmp_path / f"a.{suffix}")


@pytest.mark.parametrize(
    ("name", "start", "module", "package"),
    [
        ("a.fits", b"SIMPLE  =", "astropy.io.fits", "astropy"),
        ("a.heic", b"\0\0\0\x18ftypheic", "pillow_heif", "pillow-heif"),
        ("a.nef", b"MM\0*", "rawpy", "rawpy"),
    ],
)
def test_a_missing_library_gives_the_command(tmp_path, monkeypatch, name, start, module, package):
    (tmp_path / name).write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"pip install {package}"):
        ta.read_image(tmp_path / name)

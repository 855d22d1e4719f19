"""What a file says beside its pixels is read rightly, and is kept or named."""

import errno
import gzip
import io
import os
import struct
import sys

import numpy as np
import pytest
import rawpy
import scipy.io
import tifffile
from astropy.io import fits
from PIL import ExifTags, Image, PngImagePlugin
from scipy import ndimage

import torch_admm as ta
from torch_admm._files import images

GREY = (ndimage.gaussian_filter(np.random.default_rng(0).random((40, 48)), 1) * 255).astype("u1")
RGB = np.stack([GREY, GREY[::-1], GREY[:, ::-1]], -1)
QUICK = "--psf gaussian:1 --prior tv --stop 2 --sigma 9"


def converted(source, suffix):
    target = source.with_name(f"{source.stem}_copy{suffix}")
    ta.write_image(target, ta.read_image(source), overwrite=True)
    return target


@pytest.mark.parametrize(("unit", "spacing"), [("um", (1, 0.25, 0.25)), ("pixel", None)])
def test_imagej_leaves_out_a_depth_of_one(tmp_path, unit, spacing):
    how = {"imagej": True, "resolution": (4, 4), "metadata": {"axes": "ZYX", "unit": unit}}
    tifffile.imwrite(tmp_path / "a.tif", np.stack([GREY] * 5), **how)
    picture = ta.read_image(tmp_path / "a.tif")
    assert picture.spacing == spacing
    assert picture.metadata.get("voxel", {}).get("Z") == (spacing and (1, "µm"))


def test_imagej_with_a_latin_1_micron_and_rgb_floats(command, tmp_path):
    how = {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "Qm"}}
    tifffile.imwrite("a.tif", RGB, **how)
    (path := tmp_path / "a.tif").write_bytes(path.read_bytes().replace(b"=Qm", b"=\xb5m"))
    assert command(f"deblur a.tif {QUICK} -o b.tif")[::2] == (0, "")
    assert "ImageJ settings" in command(f"deblur a.tif {QUICK} --float -o c.tif")[2]
    for name, dtype in (("b.tif", "u1"), ("c.tif", "f4")):
        picture = ta.read_image(name)
        assert (picture.dtype, picture.metadata["voxel"]["X"]) == (dtype, (0.25, "µm"))


def test_a_raw_psf_is_in_linear_light(tmp_path, monkeypatch):
    light = ta.psf.gaussian(9, 1.5).numpy()
    curved = 1.055 * (light / light.max()) ** (1 / 2.4) - 0.055
    curved = np.where(light / light.max() < 0.0031308, 12.92 * light / light.max(), curved)
    developed = ta.Picture(65535 * curved, "YX", np.dtype("u2"), metadata={"developed": True})
    monkeypatch.setitem(images._READERS, "raw", lambda *_: developed)
    (tmp_path / "a.nef").write_bytes(b"II*\0" + bytes(99))
    np.testing.assert_allclose(ta.read_psf(tmp_path / "a.nef"), light, atol=1e-7)


def test_an_unknown_camera_is_not_called_damaged(tmp_path, monkeypatch):
    def refuse(_):
        raise rawpy.LibRawFileUnsupportedError

    monkeypatch.setattr(rawpy, "imread", refuse)
    (tmp_path / "a.nef").write_bytes(b"II*\0" + bytes(99))
    with pytest.raises(ValueError, match="LibRaw does not know this camera"):
        ta.read_image(tmp_path / "a.nef")


@pytest.mark.parametrize(
    ("cards", "sizes"),
    [
        ({"CDELT1": -1e-4, "CDELT2": 2e-4, "PC1_2": 0.002, "PC2_1": -0.002}, (0.36, 0.72)),
        ({"CDELT1": 1e-4, "CDELT2": 1e-4, "CUNIT1": "degree", "CUNIT2": "degree"}, (0.36, 0.36)),
        ({"CD1_1": 6e-5, "CD1_2": -8e-5, "CD2_1": 8e-5, "CD2_2": 6e-5}, (0.36, 0.36)),
        ({"CTYPE1": "X", "CTYPE2": "Y", "CDELT1": 1.0, "CDELT2": 1.0}, ()),
        ({}, ()),
    ],
)
def test_the_scale_on_the_sky(tmp_path, cards, sizes):
    header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", **cards})
    fits.writeto(tmp_path / "a.fits", GREY, header)
    found = ta.read_image(tmp_path / "a.fits").metadata.get("voxel", {})
    assert [size for size, _ in found.values()] == pytest.approx(sizes, 1e-3)


def test_every_extension_and_its_history(command):
    images = [fits.ImageHDU(GREY.astype("f4") * scale, name=f"CCD{scale}") for scale in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("a.fits")
    assert "copied unchanged" in command(f"deblur a.fits {QUICK} -o first.fits")[2]
    assert command(f"deblur a.fits {QUICK} --series 1 -o second.fits")[0] == 0
    assert command(f"deblur a.fits {QUICK} --every-extension -o all.fits")[::2] == (0, "")
    for number, name in enumerate(("first.fits", "second.fits"), start=1):
        values, header = fits.getdata("all.fits", number, header=True)
        assert np.array_equal(values, fits.getdata(name, number))
        assert not np.array_equal(values, fits.getdata("a.fits", number))
        assert header["EXTNAME"] == f"CCD{number}"
        assert "PSF gaussian:1, method tv" in "".join(header["HISTORY"])


def test_the_names_of_compressed_fits(command, tmp_path):
    (tmp_path / "in").mkdir()
    fits.writeto("in/a.fits.gz", GREY)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(GREY)]).writeto("in/b.fits.fz")
    assert command(f"deblur in {QUICK} -o out")[0] == 0
    assert sorted(os.listdir("out")) == ["a.fits.gz", "b.fits"]
    assert gzip.decompress((tmp_path / "out/a.fits.gz").read_bytes()).startswith(b"SIMPLE")
    assert np.array_equal(fits.getdata("out/a.fits.gz"), fits.getdata("out/b.fits"))


def test_a_matlab_string_and_its_workspace_are_passed_over(tmp_path):
    def element(kind, body):
        return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)

    def array(name, kind, stored_as, shape, body):
        head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<2i", *shape))
        return element(14, head + element(1, name) + element(stored_as, body))

    names = b"".join(element(1, name) for name in (b"label", b"MCOS", b"string"))
    reference = array(b"", 13, 6, (6, 1), struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)
    workspace = array(b"", 9, 2, (1, 64), bytes(GREY[0, :32]) * 2)
    scipy.io.savemat(file := io.BytesIO(), {"psf": [1.0, 6, 1]})
    for extra in (workspace, string + workspace):
        (tmp_path / "a.mat").write_bytes(file.getvalue() + extra)
        assert ta.read_psf(tmp_path / "a.mat").flatten().tolist() == [0.125, 0.75, 0.125]


def test_a_point_may_mark_thousands_between_semicolons(tmp_path):
    (path := tmp_path / "a.csv").write_text("12;800;15\n790;15.300;810\n14;805;11\n")
    with pytest.raises(ValueError, match=r"either 15\.3 or 15300"):
        ta.read_psf(path)
    path.write_text("1.200;8.000;1.500\n7.900;15.300;8.100\n1.400;8.050;1.100\n")
    assert ta.read_psf(path).argmax() == 4


def test_a_geotiff_keeps_its_place_its_words_and_its_gaps(command):
    values = GREY.astype("i2")
    values[10:20, 10:25] = -9999
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tags += [(34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)), (42113, "s", 0, "-9999")]
    tags += [(33432, "s", 0, "© Zoë".encode())]
    how = {"description": "a field", "datetime": "2026:03:01 10:00:00", "metadata": None}
    tifffile.imwrite("a.tif", values, extratags=[(*tag, True) for tag in tags], **how)
    assert command(f"deblur a.tif {QUICK} -o b.tif")[::2] == (0, "")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        for code in (270, 306, *(tag[0] for tag in tags)):
            assert after.pages[0].tags[code].value == before.pages[0].tags[code].value
        x = after.asarray()
    assert np.array_equal(x == -9999, values == -9999)
    assert np.abs(x - values).max() < 60
    assert "GeoTIFF tags" in command(f"deblur a.tif {QUICK} -o b.npy")[2]


def test_exif_goes_into_a_tiff_and_out_again(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Model] = "A camera"
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ISOSpeedRatings: 800, ExifTags.Base.FNumber: 2.5}
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif)
    as_tiff = converted(tmp_path / "a.jpg", ".tif")
    for path in (as_tiff, converted(as_tiff, ".tif"), converted(as_tiff, ".png")):
        with Image.open(path) as image:
            found = image.getexif()
            assert found[ExifTags.Base.Model] == "A camera"
            assert found.get_ifd(ExifTags.IFD.Exif) == exif[ExifTags.IFD.Exif]
            assert found.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"
    with pytest.warns(UserWarning, match="leaves out the input's EXIF"):
        converted(as_tiff, ".bmp")


def test_png_text_and_jpeg_comments(tmp_path):
    info = PngImagePlugin.PngInfo()
    for key, text, zipped in (
        ("Author", "Zoë", False),
        ("Title", "夜", False),
        ("Note", "n", True),
    ):
        info.add_text(key, text, zipped)
    Image.fromarray(RGB).save(tmp_path / "a.png", pnginfo=info)
    Image.fromarray(RGB).save(tmp_path / "b.jpg", comment="a remark")
    with Image.open(converted(tmp_path / "a.png", ".png")) as image:
        assert image.text == {"Author": "Zoë", "Title": "夜", "Note": "n"}
    with Image.open(converted(tmp_path / "b.jpg", ".jpg")) as image:
        assert image.info["comment"] == b"a remark"
    with Image.open(converted(tmp_path / "b.jpg", ".png")) as image:
        assert image.text == {"Comment": "a remark"}
    for name, noun in (("a.png", "PNG text"), ("b.jpg", "comment")):
        with pytest.warns(UserWarning, match=f"leaves out the input's {noun}"):
            converted(tmp_path / name, ".webp")


def test_display_p3_stays_display_p3(tmp_path):
    import imagecodecs

    (path := tmp_path / "a.avif").write_bytes(
        imagecodecs.avif_encode(RGB, primaries=12, transfer=13)
    )
    as_png = converted(path, ".png")
    assert b"cICP\x0c\x0d\0\1" in as_png.read_bytes()
    for source in (path, as_png):
        assert b"colrnclx\0\x0c\0\x0d" in converted(source, ".avif").read_bytes()
    with pytest.warns(UserWarning, match="colour space"):
        converted(path, ".jpg")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_latin_1_name_with_tensorboard(command, tmp_path):
    Image.fromarray(GREY).save(name := os.fsdecode(b"caf\xe9.png"))
    assert command(f"deblur {QUICK} -o out/ --tensorboard logs", name)[0] == 0
    assert any((tmp_path / "logs/caf%E9.png").iterdir())


def test_a_protected_folder_is_tried_once(command, monkeypatch):
    def refuse(*arguments):
        tries.append(arguments)
        raise PermissionError(errno.EACCES, "Access is denied")

    tries = []
    Image.fromarray(RGB).save("a.png")
    monkeypatch.setattr(os, "open", refuse)
    status, _, errors = command("deblur a.png --psf disk:1 -o x.png")
    assert (status, "x.png: Access is denied" in errors, len(tries)) == (1, True, 1)

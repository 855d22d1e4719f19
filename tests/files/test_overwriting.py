"""What is replaced keeps its place and its permissions, and a failure names the file."""

import errno
import os

import numpy as np
import pytest

import torch_admm as ta

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs links and permission bits")
PICTURE = ta.Picture(np.ones((4, 4)), "YX", np.dtype(np.uint8))


@pytest.fixture(params=["image", "model"])
def write(request):
    if request.param == "model":
        return lambda path: ta.save(ta.ADMM(), path)
    return lambda path: ta.write_image(path, PICTURE, overwrite=True)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_link_and_its_targets_permissions_stay(tmp_path, write, mode):
    (tmp_path / "kept").mkdir()
    target, link = tmp_path / "kept/a.png", tmp_path / "link.png"
    target.write_text("old")
    target.chmod(mode)
    link.symlink_to("kept/a.png")
    write(link)
    assert link.is_symlink()
    assert target.read_bytes() != b"old"
    assert target.stat().st_mode & 0o777 == mode
    assert len(list(tmp_path.rglob("*"))) == 3


def test_a_new_file_follows_the_umask(tmp_path, write):
    (tmp_path / "plain").touch()
    write(tmp_path / "a.png")
    assert (tmp_path / "a.png").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_only_a_regular_file_is_replaced(tmp_path, write):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "a.png").symlink_to("pipe")
    with pytest.raises(OSError, match="not a regular file"):
        write(tmp_path / "a.png")
    assert (tmp_path / "pipe").is_fifo()


def test_a_full_disk_names_the_file(tmp_path, write, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left on device: '.*a\.png'"):
        write(tmp_path / "a.png")
    assert not list(tmp_path.iterdir())

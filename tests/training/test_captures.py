"""What a network trains on."""

import numpy as np
import pytest
import torch
from problems import photo
from scipy import signal

import torch_admm as ta
from torch_admm._training.camera import Camera, random_camera
from torch_admm._training.captures import Captures
from torch_admm._training.scenes import generated


def captures(channels="both"):
    options = {"batch_size": 2, "channels": channels, "varied": True}
    return Captures(["astronaut"], 32, None, (0.002, 0.05), (0, 0), **options)


def test_generated_scenes_are_varied_pictures():
    rng = np.random.default_rng(0)
    scenes = torch.stack([generated(64, rng) for _ in range(20)])
    assert 0 <= scenes.min() < scenes.max() <= 1
    assert scenes.std((2, 3)).median() > 0.08


def test_a_wrong_psf_is_only_slightly_wrong():
    rng = np.random.default_rng(0)
    cameras = [random_camera(25, 0.01, rng) for _ in range(150)]
    errors = [float((c.psf - c.true_psf).abs().sum()) for c in cameras if c.true_psf is not c.psf]
    assert 15 < len(errors) < 45
    assert 0.05 < np.median(errors) < 0.4
    assert all(camera.true_psf.sum() == pytest.approx(1, abs=1e-5) for camera in cameras)


def test_an_ideal_camera_blurs_and_adds_its_noise():
    psf, scene = ta.psf.random(9).float(), photo(80, 80)[0]
    b = Camera(psf, psf, 0.02, 0.0, False, False, None).capture(scene, "unknown")
    assert np.std(b[0].numpy() - signal.convolve(scene[0], psf, "valid")) == pytest.approx(
        0.02, 0.05
    )


def test_an_item_depends_on_its_index_alone():
    first, state = captures().example(7), torch.get_rng_state()
    again = [captures().example(i) for i in (3, 7)][1]
    assert torch.equal(first.blurred, again.blurred)
    assert torch.equal(torch.get_rng_state(), state)


def test_batches_stack_and_cover_every_mode():
    data = captures()
    kinds = [(item.sharp.shape, item.unknown_boundary) for item in map(data.example, range(80))]
    assert kinds[::2] == kinds[1::2]
    assert len(set(kinds)) == 4
    assert {len(captures("grey").example(i).sharp) for i in range(10)} == {1}

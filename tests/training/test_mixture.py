"""Training under a mix of operators."""

from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._training import instruments
from torch_admm._training.mixture import FAMILIES, Mixture

TRAIN = "train --size 36 --depth 3 --steps 2"


def mixture(families=FAMILIES, noise=(0.02, 0.02)):
    options = {"channels": "both", "varied": True, "complex_images": True}
    return Mixture(["astronaut", "coins"], 48, families, noise, (0, 0), **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", [name for name in FAMILIES if name not in ("blur", "photons")])
def test_each_group_is_its_scene_under_its_operator_with_the_stated_noise(family):
    ratios = []
    for index in range(12):
        sharp, call, _, _ = mixture().of_family(family, index)
        A, b = call.operator, call.b
        assert ta.check_adjoint(A, A.adjoint(b)) < 1e-3
        if sharp.shape == A.adjoint(b).shape:
            ratios.append((b - A(sharp)).flatten(1).std(1) / call.sigma)
    assert torch.cat(ratios).median().item() == pytest.approx(1, abs=0.03)


def test_a_group_with_a_noise_model_has_the_variance_that_it_states():
    ratios = []
    for index in range(12):
        sharp, call, noise, _ = mixture().of_family("photons", index)
        mean = call.operator(sharp).clamp(min=0)
        ratios.append((call.b - mean).square().sum() / noise.variance(mean).expand_as(mean).sum())
    assert_close(torch.stack(ratios), torch.ones(12), atol=0.15, rtol=0)


def test_groups_repeat_and_keep_the_shares(monkeypatch):
    assert_close(*(mixture().groups([7])[0].call.b for _ in range(2)), atol=0, rtol=0)
    monkeypatch.setattr(Mixture, "of_family", lambda _, family, index: family)
    drawn = mixture().groups(range(400))
    for name, share in FAMILIES.items():
        assert drawn.count(name) / 400 == pytest.approx(share, abs=0.01)
    assert set(mixture(["mask", "fourier"]).groups(range(20))) == {"mask", "fourier"}


def test_the_mix_has_both_scanners_cropped_maps_and_real_frames():
    groups = [
        mixture().of_family(family, index)
        for family, count in (("projection", 8), ("fourier", 40), ("combined", 16))
        for index in range(count)
    ]
    operators = [group.call.operator for group in groups]
    assert {A.source is None for A in operators if isinstance(A, ta.Radon)} == {True, False}
    assert any(isinstance(A, ta.NonUniformFourier) for A in operators)
    assert any(getattr(getattr(A, "inner", None), "boundary", None) == "unknown" for A in operators)
    unseen = [
        sharp[..., ~A.maps.any(0)]
        for (sharp, *_), A in zip(groups, operators, strict=True)
        if getattr(A, "maps", None) is not None
    ]
    assert any(part.numel() for part in unseen)
    assert not any(part.any() for part in unseen)


@pytest.mark.parametrize("family", ["projection", "decimation", "fourier"])
def test_an_imperfect_operator_is_a_little_off(family):
    errors = []
    for index in range(16):
        A = mixture().of_family(family, index).call.operator
        x = A.adjoint(mixture().of_family(family, index).call.b)
        true = instruments.as_it_really_is(A, np.random.default_rng(index))
        errors.append((true(x) - A(x)).norm() / A(x).norm())
    assert 1e-3 < max(errors) < 0.1


@pytest.mark.slow
def test_the_recipe_grows_the_photo_model_and_resumes(command):
    line = f"{TRAIN} --start-from photo --operators mask,fourier --batch-size 4 --tensorboard log"
    assert command(line)[0] == 0
    layer = ta.load("model.pt")
    assert isinstance(layer.prior, ta.GeneralPrior)
    assert layer.cg.truncate
    assert layer.prior.to_schedule.weight.any()
    tags = set(EventAccumulator("log").Reload().Tags()["scalars"])
    assert {"held_out/psnr_mask", "held_out/psnr_fourier"} <= tags
    assert "held_out/psnr_blur" not in tags
    assert command(f"{line} --resume")[0] == 0
    assert "other operators" in command(f"{line} --resume --operators mask")[2]


@pytest.mark.slow
def test_the_general_model_is_fine_tuned_on_one_psf(command):
    assert command(f"{TRAIN} --model general --psf motion:7,20 --batch-size 2")[0] == 0
    assert ta.load("model.pt").cg == ta.pretrained("general").cg


@pytest.mark.slow
def test_two_processes_share_the_groups(command, two_ranks):
    line = f"{TRAIN} --prior general --operators denoise,decimation --batch-size 8"
    assert command(f"{line} -o one.pt")[0] == 0
    result = two_ranks(f"{line} -o two.pt")
    assert result.returncode == 0, result.stderr
    one, two = (ta.load(Path(name)).prior for name in ("one.pt", "two.pt"))
    assert_close(one.schedule, two.schedule, atol=1e-3, rtol=0)
    assert not torch.equal(one.schedule, ta.GeneralPrior(3).schedule)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prior general --operators radar", "some of blur, denoise"),
        ("--prior general --operators all --psf disk:2", "either it or --psf"),
        ("--operators all", "needs a network"),
        ("--prior general --batch-size 6", "multiple of 4"),
    ],
)
def test_wrong_flags(command, flags, message):
    status, _, errors = command(f"{TRAIN} {flags}")
    assert status == 2
    assert message in errors

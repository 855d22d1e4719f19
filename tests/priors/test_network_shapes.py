"""`NetworkPrior` for signals, volumes and many channels."""

import pytest
import torch
from problems import rand
from scipy import fft
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._priors import blocks, colour

KINDS = [(1, None), (1, 2), (2, 1), (2, 8), (3, None), (3, 2)]
SHAPES = {1: (21,), 2: (9, 14), 3: (5, 9, 10)}


def layer_and_data(dimensions, channels, device="cpu"):
    prior = ta.NetworkPrior(3, 8, dimensions=dimensions, channels=channels)
    with torch.no_grad():
        prior.unet.tail.weight *= 50
    blur = ta.Blur(ta.psf.gaussian([3] * dimensions, 0.8).float())
    b = rand(2, channels or 3, *SHAPES[dimensions]).float()
    return ta.ADMM(blur, prior, stop=ta.Fixed(3)).to(device), b.to(device)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_block_holds_neighbours_and_spreads_back(rank):
    x = rand(2, 3, *(4, 6, 8)[:rank])
    gathered = blocks._gathered(x)
    assert_close(gathered[(0, ..., *[0] * rank)], x[(0, ..., *[slice(2)] * rank)].flatten())
    assert torch.equal(blocks.from_blocks(gathered), x)


def test_channels_are_mixed_by_the_cosine_transform():
    x = rand(2, 5, 3, 4)
    assert_close(colour.to_cosines(x), torch.from_numpy(fft.dct(x.numpy(), axis=1, norm="ortho")))
    assert_close(colour.from_cosines(colour.to_cosines(x)), x)


@pytest.mark.slow
@pytest.mark.parametrize(("dimensions", "channels"), KINDS)
def test_it_trains_at_any_size_and_is_saved(dimensions, channels, device, tmp_path):
    layer, b = layer_and_data(dimensions, channels, device)
    x = layer(b, sigma=0.05)
    x.square().sum().backward()
    # The codes matter only once the modulations have left zero.
    trained = layer.prior.schedule, *layer.prior.unet.parameters()
    assert all(part.grad.abs().max() > 0 for part in trained)
    assert_close(layer(1000 * b[1:] + 300, sigma=50), 1000 * x[1:] + 300, atol=0.5, rtol=0)
    ta.save(layer, tmp_path / "layer.pt")
    assert_close(ta.load(tmp_path / "layer.pt").to(device)(b, sigma=0.05), x)


@pytest.mark.parametrize(("dimensions", "channels"), [k for k in KINDS if k[1] != 1])
def test_channels_affect_each_other_only_if_taken_together(dimensions, channels):
    layer, b = layer_and_data(dimensions, channels)
    other = torch.cat([b[:, :-1], b[:, -1:].flip(2)], 1)
    change = (layer(b, sigma=0.05) - layer(other, sigma=0.05))[:, 0].abs().max()
    assert change > 1e-3 if channels else change < 1e-5


@pytest.mark.parametrize(("dimensions", "channels"), KINDS)
def test_it_serves_a_mask_and_deconvolve(dimensions, channels):
    layer, b = layer_and_data(dimensions, channels)
    assert layer(b, ta.Mask(rand(*b.shape[2:]) < 0.7), sigma=0.05).isfinite().all()
    b = layer.operator(b)[:1]
    plain = {"boundary": "periodic", "outliers": False, "sigma": 0.05, "channel_axis": 0}
    x = ta.deconvolve(b[0], layer.operator.psf, model=layer, **plain)
    if channels:
        assert_close(x, layer(b, sigma=0.05)[0], atol=2e-3, rtol=0)
    assert x.shape == b.shape[1:]


def test_other_data_is_refused_with_advice():
    layer, b = layer_and_data(2, 8)
    with pytest.raises(ValueError, match="train one with channels=3"):
        layer(b[:, :3], sigma=0.05)
    with pytest.raises(ValueError, match="restores volumes, got a picture"):
        ta.deconvolve(b[0, 0], layer.operator.psf, prior=ta.NetworkPrior(dimensions=3))
    with pytest.raises(ValueError, match="dimensions must be 1, 2 or 3"):
        ta.NetworkPrior(dimensions=4)

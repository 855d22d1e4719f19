"""`calibrate`, against its guarantee and against quantiles worked out by hand."""

import pytest
import torch

import torch_admm as ta


def samples(count):
    """Errors that are alike within a sample and differ between them, the hard case for pooling."""
    return torch.randn(count, 1, 1).exp() * (1 + 0.1 * torch.rand(count, 1, 20))


@pytest.mark.parametrize(("count", "coverage"), [(3, 0.7), (10, 0.9), (30, 0.8)])
def test_the_guarantee_holds_and_is_nearly_tight(count, coverage):
    covered = []
    for _ in range(600):
        errors = samples(count)
        factor = ta.calibrate(errors, torch.ones_like(errors), 0 * errors, coverage)
        covered.append((samples(50) <= factor).float().mean())
    assert coverage - 0.02 < torch.stack(covered).mean() < coverage + 1 / (count + 1) + 0.02


def test_with_one_value_in_each_sample_it_is_the_classical_order_statistic():
    errors = torch.randperm(19).float()[:, None] + 1
    # The ⌈0.8 · 20⌉-th smallest.
    assert ta.calibrate(errors, torch.full_like(errors, 2), 0 * errors, 0.8) == 16 / 2


def test_a_large_sample_counts_no_more_than_a_small_one():
    errors = [torch.full((1000,), 1.0), torch.full((2,), 2.0), torch.full((3, 3), 3.0)]
    ones, zeros = ([each * 0 + level for each in errors] for level in (1, 0))
    assert ta.calibrate(errors, ones, zeros, 0.5) == 2


def test_complex_errors_count_by_their_modulus_and_exact_values_are_covered():
    result = torch.tensor([[3 + 4j, 0]] * 9)
    assert ta.calibrate(result, torch.tensor([[2.0, 0]] * 9), torch.zeros(9, 2)) == 2.5


def test_too_few_samples_are_refused_with_advice_that_works():
    errors = samples(6)
    arguments = errors, torch.ones_like(errors), 0 * errors
    with pytest.raises(ValueError, match=r"needs 9 samples, got 6; add more, or ask for 0\.85 or"):
        ta.calibrate(*arguments)
    assert ta.calibrate(*arguments, 0.85) <= errors.max()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"coverage": 90}, "coverage must be a share under 1"),
        ({"truth": torch.zeros(10, 5)}, "must have one shape"),
        ({"truth": torch.zeros(9, 4)}, "as many samples"),
        ({"truth": torch.full((10, 4), torch.nan)}, "truth"),
        ({"deviation": -torch.ones(10, 4)}, "deviation must be real and not negative"),
        ({"deviation": torch.zeros(10, 4)}, "add a small constant"),
        ({"result": 1.0}, "result must be a batch or a list"),
    ],
)
def test_bad_input(changes, message):
    good = {
        "result": torch.ones(10, 4),
        "deviation": torch.ones(10, 4),
        "truth": torch.zeros(10, 4),
    }
    with pytest.raises((TypeError, ValueError), match=message):
        ta.calibrate(**good | changes)


def test_it_corrects_the_error_bars_of_a_model_that_cheats():
    """Nothing in b shows that the model adds a pattern where nothing is measured."""
    holes = ta.Mask(torch.arange(32) % 4 > 0)
    x = torch.rand(60, 1, 4, 4).repeat_interleave(8, 2).repeat_interleave(8, 3)

    def model(b, operator, sigma):
        return torch.where(holes.mask > 0, b, b.roll(-1, -1) + 0.5)

    b = holes(x + 0.01 * torch.randn_like(x))
    result, deviation = model(b, holes, 0.01), ta.uncertainty(model, b, holes, sigma=0.01)
    factor = ta.calibrate(result[:30], deviation[:30], x[:30], 0.8)
    assert 0.78 < ((result - x).abs() <= factor * deviation)[30:].float().mean() < 0.88

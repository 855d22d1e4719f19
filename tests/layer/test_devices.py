"""The layer on a simulated accelerator."""

import accelerator
import pytest
import torch
from problems import OPERATORS, PRIORS, SHAPE, blurred_photo, covering, rand
from torch import nn
from torch.testing import assert_close

import torch_admm as ta

DENSE = {
    **{name: make for name, make in OPERATORS.items() if name != "sparse matrix"},
    "unknown boundary": lambda: ta.Blur(rand(3, 2) / 3, "unknown"),
    "zero boundary": lambda: ta.Blur(rand(3, 2) / 3, "zero"),
    "varying": lambda: ta.VaryingBlur(rand(2, 2, 3, 2) / 3, "unknown"),
    "stack": lambda: ta.Stack([ta.Blur(rand(3, 2) / 3, "unknown"), ta.Identity()], [1, 2]),
}
RULES = {
    "fixed": ta.Fixed(2),
    "discrepancy": ta.Discrepancy(max_iter=3),
    "gcv": ta.GCV(3),
    "tolerance": ta.Tolerance(0.1, 3),
}


@pytest.fixture
def mps(sim):
    with accelerator.without_float64():
        yield sim


def test_the_simulation_refuses_and_counts(sim):
    with accelerator.counting() as transfers:
        there = torch.ones(3).to(sim)
        assert there.sum().item() == 3
    assert transfers == {"uploads": 1, "reads": 1}
    with pytest.raises(RuntimeError, match="same device"):
        there + torch.ones(3)
    with accelerator.without_float64(), pytest.raises(TypeError, match="float64"):
        there.double()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_admm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("operator", "prior", "rule"), covering(DENSE, ["tv", "sparsity", "linear", "user"], RULES)
)
@pytest.mark.usefixtures("short_first_guess")
def test_results_and_gradients_equal_the_cpus(operator, prior, rule, sim):
    # Two CG steps take every path, and keep the slow simulation short.
    options = {"stop": RULES[rule], "cg": ta.ConjugateGradient(max_iter=2), "learn_rho": True}
    layer = ta.ADMM(DENSE[operator](), PRIORS[prior](), **options, backend="torch")
    b, results = layer.operator(rand(*SHAPE)), []
    for device in ("cpu", sim):
        solution = layer.to(device).solve(b.to(device), sigma=torch.tensor([0.3, 0.05]))
        (gradient,) = torch.autograd.grad(solution.x.square().sum(), layer.log_rho)
        found = [solution.x, solution.iterations, solution.history.energy, gradient]
        assert {values.device for values in found} == {torch.device(device)}
        results.append([values.cpu() for values in found])
    assert_close(*results)


BY_CONJUGATE_GRADIENTS = ("masked blur", "function", "varying")


def transfers_of(layer, b, steps):
    layer.stop = ta.Fixed(steps)
    with accelerator.counting() as transfers:
        solution = layer.solve(b, sigma=0.05)
    return transfers, solution


@pytest.mark.slow
@pytest.mark.parametrize("operator", [name for name in DENSE if name != "fourier"])
def test_no_step_uploads_and_none_with_a_closed_form_waits(operator, sim):
    layer = ta.ADMM(DENSE[operator](), ta.Framelet(), stop=ta.Fixed(3), learn_rho=True)
    b = layer.operator(rand(*SHAPE)).to(sim)
    (few, _), (many, solution) = (transfers_of(layer, b, steps) for steps in (1, 4))
    assert many["uploads"] == few["uploads"] < 8
    by_cg = operator in BY_CONJUGATE_GRADIENTS
    assert solution.history.cg_iterations.any() == by_cg
    if not by_cg:
        assert many["reads"] == few["reads"]


@pytest.mark.slow
def test_cg_waits_about_once_per_update(sim):
    layer = ta.ADMM(OPERATORS["mask"](), backend="torch")
    b = rand(*SHAPE)
    (few, _), (many, solution) = (transfers_of(layer, b.to(sim), steps) for steps in (1, 5))
    assert solution.history.cg_iterations[1:, 0].sum() > 60
    assert many["reads"] - few["reads"] <= 6
    assert_close(solution.x.cpu(), layer(b, sigma=0.05))
    assert_close(
        solution.history.cg_iterations.cpu(), layer.solve(b, sigma=0.05).history.cg_iterations
    )


def test_tensors_left_behind_get_their_gradients(sim):
    parts = ta.Blur(nn.Parameter(rand(3, 3))), ta.Framelet(weights=nn.Parameter(rand(1)))
    layer, b = ta.ADMM(*parts, stop=ta.Fixed(2), learn_rho=True, backend="torch"), rand(*SHAPE)
    here, there = (
        torch.autograd.grad(layer(data).square().sum(), list(layer.parameters()))
        for data in (b, b.to(sim))
    )
    assert_close(there, here)


def test_checkpointing_replays_dropout(device):
    gradients, b = [], rand(*SHAPE).to(device)
    prior = nn.Sequential(nn.Conv2d(1, 1, 3, padding=1), nn.Dropout(0.3)).double().to(device)
    for checkpoint in (False, True):
        layer = ta.ADMM(
            ta.Identity(), prior, rho1=2, rho2=1, stop=ta.Fixed(5), checkpoint=checkpoint
        )
        torch.manual_seed(1)
        gradients.append(torch.autograd.grad(layer(b).square().sum(), prior[0].weight)[0].cpu())
    assert_close(*gradients)


@pytest.mark.slow
@pytest.mark.parametrize("operator", ["blur", "downsample", "matrix", "masked blur"])
def test_a_network_moves_to_a_device_with_no_float64(operator, mps):
    prior = ta.Framelet(weights=nn.Parameter(rand(1)))
    layer = ta.ADMM(DENSE[operator](), prior, weight=rand(1), stop=ta.Fixed(2), learn_rho=True)
    net, b = nn.Sequential(layer, nn.Conv2d(1, 1, 1)), layer.operator(rand(*SHAPE)).float()
    expected = net(b)
    assert_close(layer(b.to(mps)).cpu(), layer(b), atol=1e-4, rtol=0)
    x = net.to(mps)(b.to(mps))
    x.sum().backward()
    assert_close(x.cpu(), expected, atol=1e-4, rtol=0)
    assert all(parameter.grad.device == mps for parameter in net.parameters())
    with pytest.raises(TypeError, match="float64"):
        layer.double()


@pytest.mark.parametrize("operator", ["blur", "mask", "downsample", "unknown boundary"])
def test_deterministic_mode(operator, sim):
    layer = ta.ADMM(DENSE[operator](), ta.Framelet("haar"), stop=ta.Fixed(2), backend="torch")
    b = layer.operator(rand(*SHAPE))
    torch.use_deterministic_algorithms(True)
    try:
        x = layer(b.to(sim).requires_grad_())
        x.sum().backward()
    finally:
        torch.use_deterministic_algorithms(False)
    assert_close(x.cpu(), layer(b))


def test_tf32_changes_no_result(sim):
    A, x = ta.Matrix(torch.randn(20, 40)), torch.randn(2, 1, 40)
    layer = ta.ADMM(A, ta.Sparsity(), rho1=100, rho2=1, stop=ta.Fixed(4), backend="torch")
    denoiser = ta.ADMM(ta.Identity(), stop=ta.Fixed(1), backend="torch")
    b, image = A(x), blurred_photo(32, 32, sigma=1e-4)[2] + 50 * (torch.arange(32) // 8)
    expected = layer(b), denoiser.solve(image, sigma=None).sigma
    torch.set_float32_matmul_precision("high")
    try:
        assert ((x.to(sim) @ A.matrix.T.to(sim)).cpu() - b).abs().max() > 1e-3
        found = layer(b.to(sim)).cpu(), denoiser.solve(image.to(sim)).sigma.cpu()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_close(found, expected, atol=1e-4, rtol=0)

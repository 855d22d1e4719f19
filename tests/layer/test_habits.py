"""What users expect of any layer of torch.nn."""

import copy
import pickle

import pytest
import torch
from problems import OPERATORS, PRIORS, SHAPE, alternating, rand
from torch import nn
from torch.testing import assert_close

import torch_admm as ta


def make(psf=None, boundary="periodic", **options):
    blur = ta.Blur(rand(3, 4).float() / 6 if psf is None else psf, boundary)
    layer = ta.ADMM(blur, **{"stop": ta.Fixed(3), "learn_rho": True, **options})
    layer.log_rho.data = rand(*layer.log_rho.shape).float()
    return layer


@pytest.fixture
def b(device):
    return rand(2, 3, 30, 50).float().to(device)


@pytest.fixture
def real_b(real_device):
    return rand(2, 3, 30, 50).float().to(real_device)


def test_two_training_steps_inside_sequential(b, backend):
    net = nn.Sequential(nn.Conv2d(3, 3, 1), make(backend=backend), nn.LeakyReLU(inplace=True)).to(
        b.device
    )
    optimiser = torch.optim.Adam(net.parameters())
    for _ in range(2):
        before = [parameter.clone() for parameter in net.parameters()]
        optimiser.zero_grad()
        net(b).sum().backward()
        optimiser.step()
        assert not any(map(torch.equal, before, net.parameters()))


def test_copies_and_state_dict(b):
    psf = torch.ones(3, 4)
    layer, other = make(prior=ta.Framelet()), make(psf, prior=ta.Framelet(weights=[3.0]))
    other.reset_parameters()
    expected, _ = layer(b), other(b)
    assert set(layer.state_dict()) == {"log_rho", "operator.psf", "prior.weights"}
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(b), expected)
    assert (psf == 1).all()


def test_repr():
    text = repr(make(rho2=10, bounds=(0, None)))
    for part in ("rho1=auto", "rho2=10", "Fixed(steps=3)", "learn_rho=True", "bounds=(0, None)"):
        assert part in text
    assert "Blur(psf=(3, 4), boundary='periodic')" in text
    assert "TotalVariation(isotropic=True" in text


@pytest.mark.slow
def test_nothing_goes_stale(b):
    layer = make(nn.Parameter(rand(3, 4).float())).to(b.device)
    layer(b).square().mean().backward()
    torch.optim.SGD([layer.operator.psf], 1.0).step()
    fresh = make(layer.operator.psf.detach()).to(b.device)
    assert torch.equal(layer(b), fresh(b))
    assert torch.equal(layer(b[..., :17, :9]), fresh(b[..., :17, :9]))
    assert torch.equal(layer.double()(b.double()), fresh.double()(b.double()))
    assert layer.to(torch.float32)(b).dtype == torch.float32


@pytest.mark.parametrize("name", ["blur", "function", "masked blur"])
def test_inference_mode_does_not_spoil_training(name):
    layer = ta.ADMM(OPERATORS[name](), stop=ta.Fixed(2), learn_rho=True)
    b = layer.operator(rand(*SHAPE))
    with torch.inference_mode():
        inferred = layer(b, sigma=0.1)
    trained = layer(b, sigma=0.1)
    trained.square().sum().backward()
    assert_close(inferred, trained)
    assert layer.log_rho.grad.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout",
    [
        lambda b: b[:1, :1].expand(2, 3, -1, -1),
        lambda b: b.transpose(2, 3),
        lambda b: b[..., 1::2],
        lambda b: b.flatten()[1:6001].view(2, 2, 30, 50),
        lambda b: b.contiguous(memory_format=torch.channels_last),
    ],
)
@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_any_layout_and_the_input_is_untouched(b, layout, grad, boundary, backend):
    layer, odd = make(boundary=boundary, backend=backend), layout(b)
    plain = odd.clone(memory_format=torch.contiguous_format)
    with torch.set_grad_enabled(grad):
        assert_close(layer(odd, sigma=0.02), layer(plain, sigma=0.02), atol=2e-4, rtol=0)
    assert torch.equal(odd, plain)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_low_precision_computes_in_float32(b, dtype):
    layer = make()
    expected = layer(b.to(dtype).float())
    assert torch.equal(layer(b.to(dtype)), expected.to(dtype))
    assert layer.operator(b.to(dtype)).dtype == dtype
    with torch.autocast(b.device.type, dtype):
        x = layer(b.to(dtype).float())
        x.sum().backward()
    assert torch.equal(x, expected)
    assert layer.log_rho.grad.isfinite().all()
    assert layer.to(dtype)(b.to(dtype)).isfinite().all()


@pytest.mark.slow
def test_compile_matches_eager(real_b):
    b = real_b
    layer = make(stop=ta.Fixed(2), rho1=30, rho2=3).to(b.device)
    results = []
    for model in (layer, torch.compile(layer, fullgraph=True)):
        x = model(b)
        results.append((x, *torch.autograd.grad(x.square().mean(), layer.log_rho)))
    assert_close(*results, atol=1e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"checkpoint": True},
        {"boundary": "unknown", "bounds": (0, 1), "prior": ta.Framelet("haar")},
        {"weight": 0.01, "prior": ta.Sparsity()},
    ],
)
@pytest.mark.usefixtures("short_first_guess")
def test_one_graph_export_and_meta(real_b, options):
    b = real_b
    layer = make(**options).to(b.device)
    expected = layer(b)
    torch._dynamo.reset()
    assert_close(
        torch.compile(layer, fullgraph=True, backend="eager")(b), expected, atol=1e-3, rtol=0
    )
    assert_close(torch.export.export(layer, (b,)).module()(b), expected, atol=1e-3, rtol=0)
    solution = layer.to("meta").solve(b.to("meta"))
    assert (solution.x.shape, solution.history.energy.shape) == (b.shape, (3, 2))


@pytest.mark.slow
def test_an_operator_built_inside_a_compiled_model(real_b):
    b = real_b
    layer = make()

    def model(b, psf, sigma):
        return layer(b, ta.Blur(psf.softmax(0).view(3, 3)), sigma=sigma)

    for batch in (2, 1):
        arguments = (b[:batch], rand(9).float(), torch.full((batch,), 0.02))
        compiled = torch.compile(model, fullgraph=True, backend="eager")
        assert_close(compiled(*arguments), model(*arguments), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["blur", "downsample", "mask", "matrix"])
@pytest.mark.parametrize("prior", ["tv", "haar"])
def test_vmap_and_grad(name, prior):
    layer = ta.ADMM(OPERATORS[name](), PRIORS[prior](), stop=ta.Fixed(2))
    b = layer.operator(rand(*SHAPE)).requires_grad_()

    def loss(sample):
        return layer(sample[None]).square().sum()

    (expected,) = torch.autograd.grad(layer(b).square().sum(), b)
    assert_close(torch.func.vmap(lambda sample: layer(sample[None])[0])(b.detach()), layer(b))
    assert_close(torch.func.grad(loss)(b[0].detach()), expected[0])
    if name in ("blur", "downsample") or prior == "haar":
        assert_close(torch.func.vmap(torch.func.grad(loss))(b.detach()), expected)


def test_an_empty_batch(b):
    layer = make(boundary="unknown")
    empty = b[:0].requires_grad_()
    layer(empty).sum().backward()
    solution = layer.solve(empty, sigma=torch.zeros(0))
    assert solution.x.shape == empty.grad.shape == (0, 3, 30, 50)
    assert solution.iterations.shape == solution.converged.shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["downsample", "mask", "matrix", "masked blur"])
def test_other_operators_compile(name):
    layer = ta.ADMM(OPERATORS[name](), ta.Sparsity(), stop=ta.Fixed(2))
    b = layer.operator(rand(*SHAPE))
    torch._dynamo.reset()
    compiled = torch.compile(layer, fullgraph=name != "masked blur", backend="eager")
    assert_close(compiled(b, sigma=0.1), layer(b, sigma=0.1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
@pytest.mark.parametrize(
    ("sigma", "make_layer"),
    alternating(
        [None, 0.02],
        [
            make,
            lambda: make(weight=0.01, bounds=(0.1, 0.9)),
            lambda: make(boundary="unknown", prior=ta.Framelet(couple_channels=True)),
            lambda: ta.ADMM(ta.Identity(), stop=ta.Fixed(2)),
            lambda: ta.ADMM(ta.Downsample(rand(3, 3), 2), stop=ta.Fixed(2)),
            lambda: ta.ADMM(ta.Mask(torch.ones(1)), ta.Sparsity(), stop=ta.Fixed(2)),
        ],
    ),
)
def test_a_traced_layer_is_right_at_other_sizes(make_layer, sigma):
    layer = make_layer().requires_grad_(False)
    traced = torch.jit.trace(lambda b: layer(b, sigma=sigma), rand(2, 3, 32, 32), check_trace=False)
    for shape in [(2, 3, 32, 32), (3, 3, 71, 90), (1, 3, 7, 5)]:
        assert_close(traced(rand(*shape)), layer(rand(*shape), sigma=sigma), atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
@pytest.mark.parametrize(("name", "stop"), [("blur", ta.Discrepancy()), ("mask", ta.Fixed(2))])
def test_a_length_that_depends_on_the_data_is_not_traced(name, stop):
    layer = ta.ADMM(OPERATORS[name](), stop=stop)
    with pytest.raises(RuntimeError, match="would freeze the number of steps"):
        torch.jit.trace(lambda b: layer(b, sigma=0.1), rand(*SHAPE))

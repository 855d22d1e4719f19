"""The layer's speed, as ratios measured in one run. Data is float32 and the stopping test is on."""

import os
import subprocess
import sys
import tempfile
import warnings

import torch
from common import batch, camera_case, degrade, describe_machine, race, report, warm_allocator
from skimage.restoration import richardson_lucy

import torch_admm as ta


def iteration_over_ffts(shape, boundary="periodic", **options):
    """The difference between a long and a short solve, over as many bare FFT pairs."""
    b, axes = torch.rand(shape), tuple(range(2, len(shape)))
    blur, extra = (
        ta.Blur(ta.psf.gaussian([9] * len(axes), 2), boundary),
        max(20, 2**25 // b.numel()),
    )
    short, long = (
        ta.ADMM(blur, rho1=100, rho2=10, stop=ta.Discrepancy(max_iter=2 + n), **options)
        for n in (0, extra)
    )
    x = short.solve(b, sigma=0).state.x

    def pairs():
        for _ in range(extra):
            torch.fft.irfftn(torch.fft.rfftn(x, dim=axes), s=x.shape[2:], dim=axes)

    times = race(
        {"pairs": pairs, "short": lambda: short(b, sigma=0), "long": lambda: long(b, sigma=0)}
    )
    return (times["long"] - times["short"]) / times["pairs"]


def iterations():
    square = (1, 1, 512, 512)
    for shape in [
        *((1, 1, n, n) for n in (256, 512, 1024, 2048)),
        *((24, 1, 256, 256), (1, 3, 512, 512), (1, 1, 128, 128, 128)),
    ]:
        report(f"TV iteration / FFT pair, {shape}", iteration_over_ffts(shape), 1.3)
    report("unknown boundary / its two FFT pairs", iteration_over_ffts(square, "unknown") / 2, 1.5)
    report("bounds / FFT pair", iteration_over_ffts(square, bounds=(0, 1)), 1.5)
    report("linear framelet / FFT pair", iteration_over_ffts(square, prior=ta.Framelet()), 3)
    report("TV in plain torch / FFT pair", iteration_over_ffts(square, backend="torch"))


def training():
    b, blur = torch.rand(8, 3, 128, 128), ta.Blur(ta.psf.motion(15, 30))
    steps, saved = {}, {}
    for backend in ("torch", "numba"):
        layer, storages = ta.ADMM(blur, stop=ta.Fixed(10), learn_rho=True, backend=backend), {}

        def note(tensor, storages=storages):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            layer(b, sigma=0.01)
        saved[backend] = sum(storage.nbytes() for storage in storages.values())
        steps[backend] = lambda layer=layer: layer(b, sigma=0.01).square().mean().backward()
    times = race(steps, rounds=15)
    report(
        "training step: plain autograd / fused", times["torch"] / times["numba"], 2.5, at_least=True
    )
    report("saved activations: fused / plain autograd", saved["numba"] / saved["torch"], 0.5)


def whole_solves():
    sharp, psf, b = camera_case()
    psf = psf.astype(b.dtype)
    times = race({"ours": lambda: ta.deconvolve(b, psf), "rl": lambda: richardson_lucy(b, psf, 50)})
    report(
        f"deconvolve ({times['ours']:.3f} s) / 50 Richardson-Lucy iterations",
        times["ours"] / times["rl"],
        1,
    )

    sigma = torch.tensor([0.001] + [0.006] * 7)
    noisy = torch.cat([batch(degrade(sharp, psf, level.item())[0]) for level in sigma])
    layer = ta.ADMM(ta.Blur(psf), rho1=200, rho2=10)
    counts = layer.solve(noisy, sigma=sigma).iterations.tolist()
    times = race(
        {
            "together": lambda: layer(noisy, sigma=sigma),
            "alone": lambda: [layer(noisy[i : i + 1], sigma=sigma[i]) for i in range(8)],
        }
    )
    name = f"a batch with one k = {counts[0]} and seven k = {counts[1]} / each alone"
    report(name, times["together"] / times["alone"], 1.5)


def preconditioning():
    sharp, motion, _ = camera_case()
    mask = ta.Mask(torch.rand(256, 256) < 0.7)
    for kind, psf in (("motion", motion), ("Gaussian", ta.psf.gaussian(9, 1.6))):
        for sigma in (0.002, 0.01, 0.05):
            b, counts = batch(degrade(sharp[::2, ::2], psf, sigma)[0]), []
            for precondition in (False, True):
                cg = ta.ConjugateGradient(precondition=precondition)
                layer = ta.ADMM(mask @ ta.Blur(psf), stop=ta.Fixed(10), cg=cg)
                counts.append(layer.solve(b, sigma=sigma).history.cg_iterations.sum().item())
            name = f"CG iterations, {kind} blur, σ = {sigma}: plain / preconditioned"
            report(name, counts[0] / counts[1], 3, at_least=True)


FIRST_CALL = """
import time; marks = [time.perf_counter()]
import torch; marks.append(time.perf_counter())
import torch_admm as ta; layer = ta.ADMM(ta.Blur(ta.psf.disk(3))); marks.append(time.perf_counter())
layer(torch.rand(1, 1, 512, 512), sigma=0.3); marks.append(time.perf_counter())
print(*(end - start for start, end in zip(marks, marks[1:])))
"""


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "cached"):
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            printed = subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment)
            torch_import, our_import, first_call = map(float, printed.split())
            report(f"first call, {state}", first_call, unit=" s")
    report(f"import, after torch's {torch_import:.2f} s", our_import, unit=" s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ta.ConvergenceWarning)
    torch.manual_seed(0)
    describe_machine("scikit-image")
    warm_allocator()
    for part in (iterations, training, whole_solves, preconditioning, start_up):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()

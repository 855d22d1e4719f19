"""Three races against SPORCO, SCICO and DeepInverse, and one training step. Needs [benchmark].

- SPORCO runs `TVL2Deconv` with `FastSolve`, and SCICO `ADMM` with `CircularConvolveSolver`; both
  over-relax by 1.8. Peers get their best ρ free, and we get none. All three then need 17
  iterations.
- In the third race a peer tries 8 weights for 3 iterations each, and the original picks among them
  at no cost.
- DeepInverse runs `ADMM` with `BlurFFT` and 5 inner TV steps, for up to 64 iterations. Its TV is
  not periodic, so its objective differs slightly.
"""

import argparse
import functools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import torch_admm as ta
from scripts.benchmarks import peer_solvers as peers
from scripts.common import camera_case, describe_machine, psnr, race, report, warm_up

OURS = "torch_admm"
SOLVERS = {
    OURS: peers.ours,
    "SPORCO": peers.with_sporco,
    "SCICO": peers.with_scico,
    "SCICO + jax.jit": peers.with_scico_jit,
    "DeepInverse": peers.with_deepinverse,
}
SHARP, PSF, B = camera_case()
WEIGHT = 6e-4
# Peers get the best of these, as multiples of the weight, at no charge.
RHO_OVER_WEIGHT = (2, 4, 8, 16, 32, 64)
SWEEP = np.geomspace(1e-5, 2e-2, 8)


def objective(x):
    x = torch.tensor(x.copy(), dtype=torch.float64)[None, None]
    misfit = ta.Blur(PSF)(x) - torch.from_numpy(B)
    return (misfit.square().sum() / 2 + WEIGHT * ta.TotalVariation()(x).norm(dim=1).sum()).item()


def run(name, weight, rho, steps):
    return SOLVERS[name](B, PSF, float(weight), float(rho))(steps)


def fewest_steps(name, weight, good_enough, limit):
    """The least number of iterations over the choices of ρ, with that ρ; None if none is enough."""
    best = None
    for rho in weight * np.array(RHO_OVER_WEIGHT[:1] if name == OURS else RHO_OVER_WEIGHT):
        if not good_enough(run(name, weight, rho, best[0] - 1 if best else limit)):
            continue
        low, high = 0, best[0] - 1 if best else limit
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if good_enough(run(name, weight, rho, middle)) else (middle, high)
            )
        best = (high, rho)
        if high == 1:
            break
    return best


def per_iteration():
    advances = {name: make(B, PSF, WEIGHT, 16 * WEIGHT) for name, make in SOLVERS.items()}
    times = race(
        {(name, n): functools.partial(f, n) for name, f in advances.items() for n in (2, 42)}
    )
    return {name: (times[name, 42] - times[name, 2]) / 40 for name in SOLVERS}


def to_the_optimum():
    optimum = min(
        objective(run(name, WEIGHT, 16 * WEIGHT, 1500)) for name in (OURS, "SCICO + jax.jit")
    )
    runs = {}
    for name in SOLVERS:
        found = fewest_steps(name, WEIGHT, lambda x: objective(x) <= 1.001 * optimum, limit=64)
        print(f"  {name}:", f"{found[0]} iterations" if found else "not within 64 iterations")
        if found:
            runs[name] = functools.partial(run, name, WEIGHT, found[1], found[0])
    return race(runs)


def to_a_good_image():
    """Peers sweep 8 weights, for the steps that the best needs, and pick by the original."""
    reached = psnr(ta.deconvolve(B, PSF, boundary="periodic"), SHARP)
    scores = [psnr(run(OURS, weight, 1, 100), SHARP) for weight in SWEEP]
    best = SWEEP[np.argmax(scores)]
    print(f"  {OURS}: {reached:.2f} dB; TV at the sweep's best weight: {max(scores):.2f} dB")
    runs = {OURS: lambda: ta.deconvolve(B, PSF, boundary="periodic")}
    for name in list(SOLVERS)[1:]:
        found = fewest_steps(name, best, lambda x: psnr(x, SHARP) >= max(scores) - 0.1, limit=64)
        print(
            f"  {name}:", f"{found[0]} iterations a weight" if found else "not within 64 iterations"
        )
        if found:
            runs[name] = lambda n=name, f=found: [run(n, w, w / best * f[1], f[0]) for w in SWEEP]
    return race(runs, rounds=3)


def training_step():
    b, psf = torch.rand(8, 3, 128, 128), ta.psf.motion(15, 30).numpy()
    layer = ta.ADMM(ta.Blur(psf, "periodic"), stop=ta.Fixed(10), learn_rho=True)
    steps = {OURS: lambda: layer(b, sigma=0.01).square().mean().backward()}
    for inner in (5, 20):
        options = {"unfold": True, "trainable_params": ["stepsize", "lambda"]}
        model, physics = peers.deepinverse_model(b.shape, psf, WEIGHT, 0.01, 10, inner, **options)
        steps[f"DeepInverse, {inner} inner"] = lambda m=model, p=physics: (
            m(b, p).square().mean().backward()
        )
    return race(steps, rounds=5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/peers.png"))
    output = parser.parse_args().output
    warnings.simplefilter("ignore", ta.ConvergenceWarning)
    describe_machine("sporco", "pyfftw", "scico", "jax", "deepinv")
    warm_up()
    races = {
        "One iteration": (per_iteration, 5),
        "To 0.1% of the optimum, weight given": (to_the_optimum, 4),
        "To a good image, weight unknown": (to_a_good_image, None),
        "One training step": (training_step, 10),
    }
    figure, axes = plt.subplots(2, 2, figsize=(10, 4.6), layout="tight")
    for axis, (title, (measure, target)) in zip(axes.flat, races.items(), strict=True):
        print(title)
        times = {name: 1000 * seconds for name, seconds in measure().items()}
        for name, value in times.items():
            report(f"  {name}", value, unit=" ms")
        fastest = min(value for name, value in times.items() if name != OURS)
        report("  fastest peer / ours", fastest / times[OURS], target, at_least=True)
        bars = axis.barh(list(times), times.values(), color=["C0"] + ["0.7"] * (len(times) - 1))
        axis.bar_label(bars, padding=2, labels=[f"{v:.1f}" for v in times.values()])
        axis.set(title=f"{title} (ms)", xlim=(0, 1.2 * max(times.values())))
        axis.invert_yaxis()
    output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(output)


if __name__ == "__main__":
    main()

"""Score the pretrained models and the layer's TV on tasks other than deblurring, and time them."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch

import torch_admm as ta
from scripts.cases.operator import STANDARD, UNSEEN, cases, tomography
from scripts.common import describe_machine, race, report, warm_up
from torch_admm._operators import Properties

# The classical weights that are tried, over σ·‖A‖, and the steps that each is given.
WEIGHTS, STEPS = (0.03, 0.1, 0.25, 0.45, 0.7), 60


def solver(name):
    """A function from a case to its PSNR."""
    if name == "best-tv":
        return best_tv
    layer = ta.ADMM() if name == "tv" else ta.load(name) if "." in name else ta.pretrained(name)
    return lambda case: case.score(layer(case.b, case.operator, sigma=case.sigma))


def best_tv(case):
    unit = case.sigma * Properties(case.operator, case.b).norm().item()
    layers = (ta.ADMM(case.operator, weight=w * unit, stop=ta.Fixed(STEPS)) for w in WEIGHTS)
    return max(case.score(layer(case.b)) for layer in layers)


def costs():
    general, photo = ta.pretrained("general"), ta.pretrained("photo")
    blur = ta.Blur(ta.psf.motion(15, 30).float(), "periodic")
    for size in (256, 512):
        b = blur(torch.rand(1, 3, size, size))
        times = race({m: lambda m=m, b=b: m(b, blur, sigma=0.01) for m in (general, photo)}, 5)
        name = f"general ({times[general]:.2f} s) / photo, on a blur of {size}² RGB"
        report(name, times[general] / times[photo], 2)
    case, calls = tomography(torch.rand(1, 1, 96, 96), None), []
    # Each adjoint, being from autograd, calls the function once too.
    counted = ta.LinearOperator(
        lambda x: calls.append(1) or case.operator(x), input_shape=case.truth.shape[1:]
    )
    general(case.b, counted, sigma=case.sigma)
    report("applications of A and Aᵀ in tomography", len(calls), 300, unit="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, nargs="?", help="without it, only the costs are measured"
    )
    parser.add_argument(
        "--solvers", nargs="+", default=["general", "photo", "tv", "best-tv"], help="or model files"
    )
    parser.add_argument("--tasks", nargs="+", choices=STANDARD | UNSEEN, default=STANDARD | UNSEEN)
    parser.add_argument("--every", type=int, default=1, help="take only every so many images")
    options = parser.parse_args()
    describe_machine()
    warm_up()
    torch.set_grad_enabled(False)
    if options.data is None:
        costs()
    for task in options.tasks if options.data else ():
        for name in options.solvers:
            with warnings.catch_warnings(record=True) as warned:
                scores = list(map(solver(name), cases(options.data, task, options.every)))
            report(f"{task}: {name}{' (warned)' * bool(warned)}", np.mean(scores), unit=" dB")

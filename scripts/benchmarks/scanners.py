"""Race `Radon` and `NonUniformFourier` against DeepInverse, torchkbnufft and SigPy.

It needs the extra `benchmark`, and the reference data for its slice of a brain.
"""

import argparse
import functools
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torch_admm as ta
from scripts.cases import scans
from scripts.cases.operator import read
from scripts.common import describe_machine, race, report, warm_up
from torch_admm._operators import gridding

# A peer gets the best of these weights, as multiples of σ times the gain of A on white noise.
WEIGHTS = (0.25, 0.5, 1.0)
# It runs for so many steps at most, and is timed up to our PSNR less this many dB.
MOST_STEPS, ALLOWANCE = 120, 0.1
# This asks for the paper's path with an x-update by conjugate gradients, as any operator can get.
PLAIN = ta.ConjugateGradient(tol=3e-3)


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def both_ways(operator, x):
    return lambda: operator.adjoint(operator(x))


def products(scan):
    """Count the calls of a default solve that knows only the two functions."""
    calls = []

    def noted(function):
        return lambda values: calls.append(1) or function(values)

    A, domain = scan.operator, getattr(scan.operator, "domain", "real")
    x = ta.ADMM()(
        scan.b, ta.LinearOperator(noted(A), noted(A.adjoint), domain=domain), sigma=scan.sigma
    )
    return len(calls), scan.score(x)


def against_tuned(name, scan, steps_of):
    """Time the peer's iterates for each weight, and report its quickest way to our PSNR."""
    solve = functools.partial(ta.ADMM(scan.operator), scan.b, sigma=scan.sigma)
    goal, ours = scan.score(solve()), race({"ours": solve}, rounds=3)["ours"]
    white = torch.randn(scan.truth.shape)
    unit = scan.sigma * float(scan.operator(white).norm() / white.norm())
    quickest, spent, best = np.inf, 0.0, -np.inf
    for weight in WEIGHTS:
        steps, seconds = steps_of(weight * unit), 0.0
        for _ in range(MOST_STEPS):
            x, more = timed(steps.__next__)
            seconds, score = seconds + more, scan.score(x)
            if score > best:
                best, spent = score, seconds
            if score >= goal - ALLOWANCE or seconds > quickest:
                quickest = min(quickest, seconds)
                break
        print(f"  {name}, weight {weight * unit:.3g}: {score:.2f} dB after {seconds:.1f} s")
    print(f"  ours reaches {goal:.2f} dB in {ours:.2f} s, and {name} {best:.2f} dB")
    # A peer that never gets there is timed up to its own best.
    theirs = spent if quickest == np.inf else quickest
    report(f"  {name} with its best weight / ours", theirs / ours, 10, at_least=True)


def tomography(x):
    import deepinv

    print("60 views of 256²")
    scan = scans.few_views(x)
    building = timed(both_ways(scan.operator, x))[1]
    angles = torch.tensor(scan.operator.angles)
    physics = deepinv.physics.Tomography(angles, x.shape[-1], circle=True, normalize=False)
    theirs = ta.LinearOperator(physics.A, physics.A_adjoint)
    times = race({"ours": both_ways(scan.operator, x), "theirs": both_ways(theirs, x)})
    report("  A and Aᵀ: DeepInverse / ours", times["theirs"] / times["ours"], 10, at_least=True)
    count, score = products(scan)
    report(f"  products for {score:.2f} dB", count, 100, unit="")

    # From here on it is DeepInverse's default, which also sees the corners.
    physics = deepinv.physics.Tomography(angles, x.shape[-1], normalize=False)
    theirs, b = ta.LinearOperator(physics.A, physics.A_adjoint), physics.A(x)
    b = b + scan.sigma * torch.randn_like(b)
    slow = timed(lambda: ta.ADMM(theirs, cg=PLAIN)(b, sigma=scan.sigma))[1]
    fast = race({"ours": lambda: ta.ADMM(scan.operator)(scan.b, sigma=scan.sigma)})["ours"]
    report("  a solve: plain CG on DeepInverse's projector / ours", slow / fast, 100, at_least=True)
    report("  the same, with building", slow / (fast + building), 20, at_least=True)

    step = 1 / physics.compute_sqnorm(x, verbose=False).item()

    def fista(weight):
        fidelity, tv = deepinv.optim.L2(), deepinv.optim.TVPrior(n_it_max=200)

        def steps():
            now = ahead = torch.zeros_like(x)
            for k in range(MOST_STEPS):
                before = now
                now = tv.prox(ahead - step * fidelity.grad(ahead, b, physics), gamma=step * weight)
                ahead = now + k / (k + 3) * (now - before)
                yield now

        return steps()

    against_tuned("DeepInverse's TV by FISTA", scan, fista)


def radial(x):
    import sigpy.mri
    import torchkbnufft

    print("48 spokes of 256², with eight coils")
    scan = scans.spokes(x)
    A, image, shape = scan.operator, x + 0j, x.shape[2:]
    points, maps = A.points.flatten(0, 1).T.contiguous(), A.maps[None]
    there, back = torchkbnufft.KbNufft(shape), torchkbnufft.KbNufftAdjoint(shape)

    def alone():
        with mock.patch.object(gridding, "_has_finufft", return_value=False):
            both_ways(A, image)()

    times = race(
        {
            "ours": both_ways(A, image),
            "alone": alone,
            "theirs": lambda: back(there(image, points, smaps=maps), points, smaps=maps),
        }
    )
    report("  A and Aᵀ: torchkbnufft / ours", times["theirs"] / times["ours"], 8, at_least=True)
    report("  the same, with torch alone", times["theirs"] / times["alone"], 2, at_least=True)
    count, score = products(scan)
    report(f"  products for {score:.2f} dB", count, 100, unit="")

    def primal_dual(weight):
        """SigPy's own recipe for a trajectory, with its preconditioner in k-space."""
        b, coord = scan.b[0].numpy(), A.points.numpy() * shape[0] / (2 * np.pi)
        dual = sigpy.mri.kspace_precond(A.maps.numpy(), coord=coord).ravel()
        steps = np.concatenate([dual, np.full(2 * x.numel(), 1 / 8, dual.dtype)]) / 2
        app = sigpy.mri.app.TotalVariationRecon(
            b,
            A.maps.numpy(),
            weight,
            coord=coord,
            sigma=steps,
            max_iter=MOST_STEPS,
            show_pbar=False,
        )
        while True:
            app.alg.update()
            yield app.x

    against_tuned("SigPy's TV", scan, primal_dual)


def memory():
    """Solve in a process of its own, whose peak is then that of the solve."""
    program = (
        "import torch, torch_admm as ta; from skimage import data;"
        "A = ta.Radon(torch.arange(720) / 4, 512);"
        "b = A(torch.tensor(data.camera() / 255).float()[None, None]);"
        "ta.ADMM(A)(b + torch.randn_like(b)); A.filtered_back_projection(b)"
    )
    seconds = timed(lambda: subprocess.run([sys.executable, "-c", program], check=True))[1]
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    report(f"720 views of 512², in a process of {seconds:.0f} s: peak memory", peak, 2, unit=" GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the reference data")
    parser.add_argument("--only", choices=("tomography", "radial"))
    options = parser.parse_args()
    describe_machine("deepinv", "finufft", "torchkbnufft", "sigpy")
    memory()
    warm_up()
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore", FutureWarning)
    brain = read(min((options.data / "brain/test").glob("*.png")), "L")
    for measure in (tomography, radial):
        if options.only in (None, measure.__name__):
            measure(brain)

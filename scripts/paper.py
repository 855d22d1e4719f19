"""Reproduce section 3 of the paper: four figures and Table 1."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage import color, data, transform

import torch_admm as ta
from scripts.common import batch, degrade, psnr, read_grey

SIGMA = 1e-3
RHO = {"rho1": 1000, "rho2": 10}
STAND_INS = {"cameraman": ("camera", 256), "pirate": ("astronaut", 256), "peppers": ("coffee", 256)}


def standard_image(name, folder):
    found = sorted(p for p in folder.iterdir() if p.stem.lower() == name) if folder else []
    if found:
        return read_grey(found[0])
    sample, size = STAND_INS[name]
    print(f"No {name} image was given, so scikit-image's {sample} stands in; its figures differ.")
    image = getattr(data, sample)()
    image = color.rgb2gray(image) if image.ndim == 3 else image / 255
    return transform.resize(image[:, : len(image)], (size, size))


def solve(sharp, psf, prior=None, callback=None, **options):
    b, delta = degrade(sharp, psf, SIGMA)
    layer = ta.ADMM(ta.Blur(psf, "periodic"), prior, **options)
    return b, layer.solve(batch(b), delta=delta, callback=callback)


def gallery(rows, path):
    figure, axes = plt.subplots(
        len(rows), len(rows[0]), figsize=(3 * len(rows[0]), 6.6), layout="tight"
    )
    for axis, (title, image) in zip(axes.flat, (cell for row in rows for cell in row), strict=True):
        axis.imshow(np.asarray(image).squeeze(), cmap="gray", vmin=0, vmax=1)
        axis.set_title(title, fontsize=10)
        axis.axis("off")
        print("   ", title)
    figure.savefig(path)


def scored(name, image, sharp):
    return f"{name}: {psnr(image, sharp):.2f} dB", image


def sparse_deconvolution(output):
    print("3.1 Sparse deconvolution in 1-D")
    # As printed, the kernel has ‖A‖ = 1.4e-4, and (1000, 10) makes no progress. Here it sums to 1.
    midpoints = (np.arange(400) + 0.5) / 400
    kernel = np.exp(-((midpoints[:, None] - midpoints) ** 2) / (2 * 0.01**2))
    A = ta.Matrix(kernel / kernel[200].sum())
    x = torch.zeros(1, 1, 400, dtype=torch.float64)
    x[..., [60, 150, 200, 330]] = torch.tensor([1.0, -0.6, 0.8, 0.5], dtype=torch.float64)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3), sharey=True, layout="tight")
    for axis, sigma in zip(axes, (1e-3, 1e-4, 1e-5), strict=True):
        noise = sigma * torch.tensor(np.random.default_rng(0).standard_normal(x.shape))
        layer = ta.ADMM(A, ta.Sparsity(), stop=ta.Discrepancy(max_iter=50_000), **RHO)
        solution = layer.solve(A(x) + noise, delta=noise.norm())
        error = (solution.x - x).norm() / x.norm()
        title = f"σ = {sigma:g}: k = {solution.iterations.item()}, relative error {error:.3f}"
        axis.plot(midpoints, x[0, 0], "k:", label="true")
        axis.plot(midpoints, solution.x[0, 0], label="ADMM")
        axis.set_title(title, fontsize=10)
        print("   ", title)
    axes[0].legend()
    figure.savefig(output / "sparse.png")


def tv_deblurring(images, output):
    print("3.2 TV deblurring, beside the classical solution with the best of 7 weights")
    rows = []
    for name, psf in (("cameraman", ta.psf.motion(35, 50)), ("pirate", ta.psf.gaussian(20, 20))):
        sharp = images[name]
        b, solution = solve(sharp, psf, **RHO)
        weights = np.geomspace(2.5e-6, 4e-5, 7)
        tuned = {w: solve(sharp, psf, weight=w, stop=ta.Fixed(200))[1].x for w in weights}
        best = max(tuned, key=lambda weight: psnr(tuned[weight], sharp))
        ours = scored(f"ADMM, k = {solution.iterations.item()}", solution.x, sharp)
        classical = scored(f"α = {best:.1e}", tuned[best], sharp)
        rows.append([(name, sharp), scored("blurred", b, sharp), ours, classical])
    gallery(rows, output / "tv.png")


def framelet_deblurring(images, output):
    print("3.3 Framelet deblurring")
    phantom = transform.resize(data.shepp_logan_phantom(), (256, 256), order=0)
    rows = []
    for name, sharp, psf, prior in (
        ("phantom", phantom, ta.psf.motion(50, 90), ta.Framelet("haar", levels=3)),
        ("peppers", images["peppers"], ta.psf.gaussian(20, 30), ta.Framelet("linear")),
    ):
        b, solution = solve(sharp, psf, prior, **RHO)
        ours = scored(f"{prior.kind}, k = {solution.iterations.item()}", solution.x, sharp)
        rows.append([(name, sharp), scored("blurred", b, sharp), ours])
    gallery(rows, output / "framelet.png")


def semi_convergence(sharp, output):
    print("3.4 Semi-convergence")
    psf, scores = ta.psf.motion(35, 50), []
    k = solve(sharp, psf, **RHO)[1].iterations.item()
    _, nonstop = solve(
        sharp, psf, None, lambda now: scores.append(psnr(now.x, sharp)), stop=ta.Fixed(500), **RHO
    )
    for name, step in (("the rule", k), ("the peak", np.argmax(scores) + 1), ("the end", 500)):
        print(f"    {name}: k = {step}, {scores[step - 1]:.2f} dB")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3), layout="tight")
    for axis, values, label in zip(
        axes, (scores, nonstop.history.energy), ("PSNR (dB)", "$E_k$"), strict=True
    ):
        axis.plot(range(1, 501), values)
        axis.axvline(k, color="k", linestyle=":", label="the rule stops")
        axis.set(xlabel="k", ylabel=label)
    axes[1].set_yscale("log")
    axes[1].legend()
    figure.savefig(output / "semi_convergence.png")


def table_1(sharp, output):
    print("3.5 Table 1: PSNR and stopping iteration")
    rho1s = (250, 500, 1000, 2000, 4000)
    lines = ["| ρ₂ \\ ρ₁ | " + " | ".join(map(str, rho1s)) + " |", "| --- " * 6 + "|"]
    for rho2 in (2.5, 5, 10, 20, 40, 80, 160):
        solutions = [solve(sharp, ta.psf.motion(35, 50), rho1=r, rho2=rho2)[1] for r in rho1s]
        cells = [f"{psnr(s.x, sharp):.2f}, {s.iterations.item()}" for s in solutions]
        lines.append(f"| {rho2} | " + " | ".join(cells) + " |")
    (output / "table1.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print("\n".join(lines))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="?", type=Path, help="8-bit cameraman, pirate and peppers")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/paper"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    images = {name: standard_image(name, options.images) for name in STAND_INS}
    sparse_deconvolution(options.output)
    tv_deblurring(images, options.output)
    framelet_deblurring(images, options.output)
    semi_convergence(images["cameraman"], options.output)
    table_1(images["cameraman"], options.output)


if __name__ == "__main__":
    main()

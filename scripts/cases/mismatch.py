"""Random problems whose measurements do not quite follow the operator that solves them.

Each scene is measured on a grid twice as fine as the solver's, by other code than the solver's.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal, sparse
from skimage import data, transform

import torch_admm as ta

FINER = 2
# Room around the frame, in the solver's pixels, from which a blur brings in light.
MARGIN = 12
PHOTOGRAPHS = ("camera", "astronaut", "coins", "coffee", "chelsea", "text", "rocket", "cell")


class Draw(NamedTuple):
    name: str
    operator: ta.Operator
    b: torch.Tensor
    # What the user tells the layer, and what the noise really is.
    sigma: float | None
    noise: float
    truth: torch.Tensor

    def score(self, x):
        """Return the PSNR of each result in a batch."""
        return -10 * (x - self.truth).abs().square().flatten(1).mean(1).log10()


def photograph(rng, side):
    image = getattr(data, rng.choice(PHOTOGRAPHS))() / 255
    image = image.mean(-1) if image.ndim == 3 else image
    width = round(min(image.shape) * rng.uniform(0.5, 1))
    top, left = (rng.integers(length - width + 1) for length in image.shape)
    crop = image[top : top + width, left : left + width]
    return transform.resize(crop, (side, side), anti_aliasing=True)


def shapes(rng, side):
    v, u = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    scene = np.full((side, side), rng.uniform(0.1, 0.5))
    for _ in range(rng.integers(5, 25)):
        place = (u + 1j * v - complex(*rng.uniform(-0.7, 0.7, 2))) * np.exp(1j * rng.uniform(0, 3))
        radii = rng.uniform(0.04, 0.4, 2)
        inside = (place.real / radii[0]) ** 2 + (place.imag / radii[1]) ** 2 < 1
        scene[inside] = rng.uniform(0, 0.9)
    return scene + rng.uniform(0, 0.15) * photograph(rng, side)


def binned(values, axes=(-2, -1)):
    for axis in axes:
        values = sum(np.take(values, range(i, values.shape[axis], FINER), axis) for i in (0, 1))
        values = values / FINER
    return values


def tensor(values):
    kind = torch.complex64 if np.iscomplexobj(values) else torch.float32
    return torch.tensor(values, dtype=kind).reshape(1, -1, *values.shape[-2:])


def body(scene):
    """Cut a scene to a disc on black, as a scanner sees its object."""
    v, u = np.meshgrid(*[np.linspace(-1, 1, len(scene))] * 2, indexing="ij")
    return scene * (np.hypot(u, v) < 0.9), v, u


def frame_of(scene):
    return scene[(slice(FINER * MARGIN, -FINER * MARGIN),) * 2]


def optics(rng, error):
    """Return a PSF for the solver, and a fine one that is a little wider or turned."""
    kind, stretch = rng.choice(["gaussian", "motion", "disk"]), FINER * (1 + 0.08 * error)
    if kind == "gaussian":
        width = rng.uniform(0.8, 2.2)
        return ta.psf.gaussian(15, width), ta.psf.gaussian(29, stretch * width)
    if kind == "disk":
        radius = rng.uniform(1.5, 4.5)
        return ta.psf.disk(radius), ta.psf.disk(stretch * radius)
    length, angle = rng.uniform(5, 15), rng.uniform(0, 180)
    return ta.psf.motion(length, angle), ta.psf.motion(stretch * length, angle + 3 * error)


def blur(rng, scene, error):
    psf, true = optics(rng, error)
    b = binned(frame_of(signal.fftconvolve(scene, true.numpy(), "same")))
    return ta.Blur(psf.float()), b, binned(frame_of(scene))


def enlargement(rng, scene, error):
    width = rng.uniform(0.7, 1.3)
    seen = ndimage.gaussian_filter(scene, FINER * width * (1 + 0.1 * error))
    camera = ta.Downsample(ta.psf.gaussian(9, width).float(), 2)
    return camera, binned(frame_of(seen))[::2, ::2], binned(frame_of(scene))


def holes(rng, scene, error):
    seen = binned(frame_of(ndimage.shift(scene, 0.2 * FINER * error, order=1, mode="nearest")))
    kept = rng.random(seen.shape) < rng.choice([0.3, 0.5, 0.8, 1])
    camera = ta.Identity() if kept.all() else ta.Mask(kept)
    return camera, seen * kept, binned(frame_of(scene))


def splatting(side, angles, cells, shift=0.0):
    """Make the matrix of parallel beams that shares each pixel between two detector cells."""
    v, u = (each.ravel() for each in np.mgrid[:side, :side] - (side - 1) / 2)
    places = np.outer(np.cos(angles), u) + np.outer(np.sin(angles), v) + (cells - 1) / 2 + shift
    low = np.floor(places).astype(int)
    rows = np.stack([low, low + 1]).clip(0, cells - 1) + cells * np.arange(len(angles))[:, None]
    shares = np.stack([1 - places + low, places - low])
    columns = np.broadcast_to(np.arange(side**2), rows.shape)
    shape = (len(angles) * cells, side**2)
    return sparse.csr_array((shares.ravel(), (rows.ravel(), columns.ravel())), shape)


def tomography(rng, scene, error, decades=0.0):
    scene = body(frame_of(scene))[0]
    side, span = len(scene) // FINER, rng.choice([np.pi, np.pi, 0.75 * np.pi])
    angles = np.linspace(0, span, round(side * rng.uniform(0.15, 0.8)), endpoint=False)
    cells, turned = round(1.45 * side), angles + 0.005 * error * rng.normal(size=len(angles))
    true = splatting(len(scene), turned, FINER * cells, 0.25 * FINER * error)
    b = binned((true @ scene.ravel()).reshape(len(angles), -1), [-1]) / FINER
    # Weights that whiten photon noise fall with the path through the object.
    weights = 10 ** (-decades * b / b.max())
    matrix = sparse.diags_array(weights.ravel()) @ splatting(side, angles, cells)

    def times(matrix, shape):
        parts = map(torch.tensor, (matrix.indptr, matrix.indices, matrix.data.astype("f4")))
        with warnings.catch_warnings(action="ignore"):
            matrix = torch.sparse_csr_tensor(*parts, matrix.shape)
        return lambda v: torch.stack([matrix @ one.flatten() for one in v]).view(-1, 1, *shape)

    pair = times(matrix.tocsr(), b.shape), times(matrix.T.tocsr(), (side, side))
    return ta.LinearOperator(*pair), weights * b, binned(scene)


def weighted_rays(rng, scene, error):
    return tomography(rng, scene, error, rng.uniform(0.7, 2))


def magnetised(rng, scene):
    scene, v, u = body(frame_of(scene))
    return scene * np.exp(1j * (rng.normal() * u + rng.normal() * v**2)), v, u


def fourier_sum(scene, points):
    """Sample the unitary transform of a fine scene, at points in radians per coarse pixel."""
    side = scene.shape[-1] // FINER
    places = (np.arange(FINER * side) - (FINER - 1) / 2) / FINER - side // 2
    rows, columns = (np.exp(-1j * np.outer(each, places)) for each in points)
    return ((rows @ scene) * columns).sum(-1) / (side * FINER**2)


def coils(rng, scene, error):
    scene, v, u = magnetised(rng, scene)
    side, count = len(scene) // FINER, rng.choice([1, 4, 4, 6])
    around = 1.2 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    is_even = rng.random() < 0.5

    def maps(moved):
        offset = u + 1j * v - around + moved
        each = np.exp(1j * np.angle(offset)) / (abs(offset) ** 2 + 0.1) * (np.hypot(u, v) < 0.98)
        size = np.linalg.norm(each, axis=0)
        return each / (size + 1e-12 if is_even else size[side, side])

    k = (np.arange(side) - side // 2) * 2 * np.pi / side
    lines = (rng.random(side) < rng.uniform(0.2, 0.5)) | (abs(k) < 0.3)
    points = [each.ravel() for each in np.meshgrid(k, k, indexing="ij")]
    seen = scene[None] if count == 1 else scene * maps(0.03 * error)
    b = fourier_sum(seen, points).reshape(-1, side, side) * lines
    scanner = ta.FourierSampling(lines, None if count == 1 else tensor(binned(maps(0))))
    return scanner, b, binned(scene)


def spokes(rng, scene, error):
    scene = magnetised(rng, scene)[0]
    side = len(scene) // FINER
    angles = 1.9416 * np.arange(round(side * rng.uniform(0.25, 0.6)))[:, None]
    radii = np.linspace(-np.pi, np.pi, 2 * side, endpoint=False)

    def points(delay):
        return [(turn(angles) * (radii + delay)).ravel() for turn in (np.sin, np.cos)]

    waves = (np.exp(-1j * np.outer(each, np.arange(side) - side // 2)) for each in points(0))
    rows, columns = (tensor(each / side**0.5)[0] for each in waves)
    scanner = ta.LinearOperator(
        lambda x: ((rows @ x) * columns).sum(-1).unflatten(-1, (len(angles), -1)),
        lambda y: rows.mH @ (y.flatten(2)[..., None] * columns.conj()),
        domain="complex",
    )
    b = fourier_sum(scene, points(0.05 * error * np.pi / side))
    return scanner, b.reshape(len(angles), -1), binned(scene)


def single_pixel(rng, scene, error):
    x = binned(frame_of(scene))
    signs, kept = rng.choice([-1.0, 1.0], x.shape), rng.random(x.shape) < rng.uniform(0.25, 0.6)
    mixing = np.linalg.qr(rng.normal(size=x.shape))[0]
    gains = 1 + 0.02 * error * rng.normal(size=x.shape)
    b = kept * (mixing @ (signs * gains * x) @ mixing.T)
    signs, kept, mixing = map(tensor, (signs, kept, mixing))
    camera = ta.LinearOperator(
        lambda x: kept * (mixing @ (signs * x) @ mixing.mT),
        lambda y: signs * (mixing.mT @ (kept * y) @ mixing),
    )
    return camera, b, x


INSTRUMENTS = (blur, tomography, coils, enlargement, holes, spokes, weighted_rays, single_pixel)


def draw(seed, side=64):
    """Draw a problem. The instruments take turns."""
    rng, instrument = np.random.default_rng(seed), INSTRUMENTS[seed % len(INSTRUMENTS)]
    scene = (shapes if rng.random() < 0.4 else photograph)(rng, FINER * (side + 2 * MARGIN))
    error, bend = rng.uniform(-1, 1) * (rng.random() < 0.6), 0.05 * rng.random()
    operator, b, truth = instrument(rng, scene, error)
    bend *= rng.random() < 0.4
    b, truth = tensor(b * (1 - bend * abs(b) / abs(b).max())), tensor(truth)
    generator = torch.Generator().manual_seed(seed)
    white, noise = (torch.randn(v.shape, dtype=v.dtype, generator=generator) for v in (truth, b))
    # The noise is that of 0.3% to 10% of white in x, as the operator passes it.
    passed = operator(white)
    measured = passed != 0
    level = 10 ** rng.uniform(-2.5, -1) * float(passed[measured].abs().square().mean().sqrt())
    level *= 3 if instrument in (blur, enlargement) else 1
    told = rng.choice(["right", "low", "missing"])
    sigma = {"right": level, "low": level * 10 ** -rng.uniform(0.1, 1), "missing": None}[told]
    name = f"{instrument.__name__}, σ {told}"
    return Draw(name, operator, b + level * measured * noise, sigma, level, truth)

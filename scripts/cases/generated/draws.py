"""One measurement for each seed."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal

from . import blurs, scenes, sensors
from .chance import between, one_of, smooth_noise
from .faults import with_lights

# Families that a fit can be kept from, to see how it does on what it has never met.
HELD_OUT = ("grains", "dots", "ripples", "line_art", "airy", "ghost", "box", "webp", "resampled")
HELD_OUT += ("speckle", "banded")
# By rank: how often, the shortest and the longest side, and the largest PSF.
_RANKS = {1: (0.12, 120, 4000, 121), 2: (0.79, 72, 176, 41), 3: (0.09, 16, 36, 15)}


class Draw(NamedTuple):
    kinds: tuple[str, str, str]
    truth: np.ndarray
    b: np.ndarray
    psf: np.ndarray
    boundary: str
    # b without noise, and the noise's variance, if the sensor has a model of it.
    clean: np.ndarray
    variance: np.ndarray | None
    measured: np.ndarray | None
    saturation: float | None
    # The truth under the PSF as it is stated, which may be wrong.
    ideal: np.ndarray
    lights: bool = False


def blurred(whole, psf):
    """The frame of a scene, and the same under a blur."""
    b = signal.fftconvolve(whole, psf, "valid")
    return whole[
        tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, b.shape, strict=True))
    ], b


def _trimmed(psf):
    for axis, size in enumerate(psf.shape):
        profile = np.abs(np.moveaxis(psf, axis, 0)).reshape(size, -1).max(1)
        reach = np.abs(np.flatnonzero(profile > 1e-5 * profile.max()) - size // 2).max()
        psf = psf.take(range(size // 2 - reach, size // 2 + reach + 1), axis)
    return psf


def _with_unit_gain(psf):
    return psf / np.abs(np.fft.fftn(psf, [4 * n for n in psf.shape], range(psf.ndim))).max()


def _holes(shape, rng):
    if (kind := rng.random()) < 0.5:
        return rng.random(shape) < between(rng, 0.001, 0.5)
    if kind < 0.8:
        return smooth_noise(shape, between(rng, 1, 15), rng) > rng.uniform(0.3, 2.5)
    depth = np.tensordot(rng.standard_normal(len(shape)) ** 3, np.indices(shape), 1)
    return depth > np.quantile(depth, rng.uniform(0.6, 0.97))


def draw(seed, rank=None, shape=None, faults=True):
    rng = np.random.default_rng(seed)
    torch.manual_seed(int(rng.integers(2**31)))
    given, rank = (
        shape,
        rank or int(rng.choice(list(_RANKS), p=[each[0] for each in _RANKS.values()])),
    )
    _, shortest, longest, largest = _RANKS[rank]
    # Now and then a picture is as large as a window, or hardly larger than its PSF.
    shortest, longest = (40, 300) if rank == 2 and rng.random() < 0.12 else (shortest, longest)
    length = between(rng, shortest, longest)
    shape = given or [int(length * rng.uniform(0.85, 1.15)) for _ in range(rank)]
    size = (
        2 * int(rng.uniform(0.4, 1) * min(largest, min(shape) / (1.3 if rank == 3 else 2.5)) / 2)
        + 1
    )
    scene, lens, sensor = (one_of(part.FAMILIES[rank], rng) for part in (scenes, blurs, sensors))
    boundary = "periodic" if rng.random() < 0.25 and not given else "unknown"
    if rank > 1 and rng.random() < (0.04 if rank == 2 else 0.25):
        # A telescope's or a microscope's PSF may be as large as the frame.
        lens, size = blurs.instrument, (min(*shape, 121 if rank == 2 else 25) - 1) | 1
        scene = scenes.glow if rng.random() < 0.8 else scene
        sensor = sensors.photons if rng.random() < 0.7 else sensor
    elif rank == 2 and rng.random() < 0.1:
        # The commonest use of all deserves the finest fit.
        scene, sensor = scenes.photograph, sensors.white
    elif rank == 1 and rng.random() < 0.3:
        size = (min(shape) // 4) | 1
    psf = _trimmed(lens(rank, max(size, 11), rng).astype(float))
    band_pass = lens in blurs.BAND_PASS
    if band_pass:
        scene = scenes.echoes if rng.random() < 0.4 else scene
        sensor = one_of({sensors.white: 6, sensors.smoothed: 2, sensors.none: 1}, rng)
    psf = _with_unit_gain(psf)
    wrong = not band_pass and rng.random() < (0.3 if lens in (blurs.motion, blurs.shake) else 0.05)
    true_psf = blurs.mistaken(psf, rng) if wrong else psf

    if boundary == "periodic":
        whole = np.pad(scene(shape, rng), [(k // 2, k // 2) for k in psf.shape], "wrap")
    else:
        whole = scene([n + k - 1 for n, k in zip(shape, psf.shape, strict=True)], rng)
    if band_pass:
        whole = whole - np.median(whole)
    elif rng.random() < 0.2:
        whole = rng.uniform(0, 0.2) + rng.uniform(0.4, 0.8) * whole
    truth, clean = blurred(whole, true_psf)
    if not truth.std() > 0.002 or not clean.std() > 5e-4:
        return draw([*np.atleast_1d(seed), 1], rank, given, faults)
    b, variance = sensor(clean, rng)

    measured = saturation = None
    if faults and (fault := rng.random()) < 0.07:
        measured = ~_holes(shape, rng)
    elif faults and fault < 0.11 and not band_pass:
        saturation = float(np.quantile(b, 1 - between(rng, 0.003, 0.4)))
        saturation = saturation if (b < saturation).mean() > 0.5 else None
        b = b.clip(max=saturation)
    kinds = scene.__name__, lens.__name__ + " (wrong)" * wrong, sensor.__name__
    variance = None if variance is None else np.broadcast_to(variance, b.shape)
    ideal = blurred(whole, psf)[1] if wrong else clean
    return Draw(kinds, truth, b, psf, boundary, clean, variance, measured, saturation, ideal)


def awkward(seed):
    """A small picture, a strip, a short signal or a thin stack."""
    rng = np.random.default_rng([seed, 1])
    ranges = (
        [(24, 150)],
        [(8, 60), (8, 60)],
        [(8, 60), (8, 60)],
        [(4, 40), (60, 300)],
        [(2, 14), (20, 56), (20, 56)],
    )[rng.integers(5)]
    return draw(seed, len(ranges), [int(between(rng, *each)) for each in ranges])


def photographic(seed, night=False, panned=False):
    """The commonest use, at a usual size: a photograph whose PSF is often not quite right."""
    rng = np.random.default_rng([seed, 3])
    torch.manual_seed(seed)
    lens = one_of({blurs.shake: 9, blurs.motion: 6, blurs.gaussian: 3, blurs.disk: 2}, rng)
    lens, sizes = (blurs.motion, [41, 55]) if panned else (lens, [17, 23, 29, 41])
    psf = _trimmed(lens(2, int(rng.choice(sizes)), rng).astype(float))
    psf, shape = psf / psf.sum(), [int(rng.uniform(150, 270))] * 2
    boundary = "periodic" if rng.random() < 0.35 and not night else "unknown"
    if boundary == "periodic":
        whole = np.pad(scenes.photograph(shape, rng), [(k // 2, k // 2) for k in psf.shape], "wrap")
    else:
        whole = scenes.photograph([n + k - 1 for n, k in zip(shape, psf.shape, strict=True)], rng)
    if lights := boundary == "unknown" and (rng.random() < 0.13 or night):
        whole = with_lights(whole, rng)
    truth, ideal = blurred(whole, psf)
    share = 0.55 if lens in (blurs.shake, blurs.motion) else 0.1
    clean, wrong = ideal, rng.random() < share
    if wrong:
        # A hand also turns, and a camera bends the light's scale.
        gamma = rng.choice([1, 1, rng.uniform(1, 1.3 if lights else 2.2)])
        one, other = (blurred(whole**gamma, blurs.mistaken(psf, rng))[1] for _ in range(2))
        across = np.linspace(0, rng.integers(2), shape[1])
        clean = (one + across * (other - one)).clip(0) ** (1 / gamma)
    sigma = between(rng, 0.0007, 0.025 if wrong else 0.07)
    b, variance = clean + sigma * rng.standard_normal(shape), np.full(shape, sigma**2)
    sensor = one_of(
        {sensors.white: 6, sensors.clipped: 2, sensors.jpeg: 2, sensors.smoothed: 1}, rng
    )
    if sensor is not sensors.white:
        b, variance = sensor(clean, rng)[0], None
    kinds = "night" if lights else "photograph", lens.__name__ + " (wrong)" * wrong, sensor.__name__
    case = Draw(kinds, truth, b, psf, boundary, clean, variance, None, None, ideal)
    return case._replace(b=b.clip(max=0.988), saturation=0.988, lights=True) if lights else case


def counted(seed):
    """Photon counts from a dark scene, as a telescope or a microscope gives them."""
    rng = np.random.default_rng([seed, 4])
    rank = int(rng.choice([1, 2, 3], p=(0.08, 0.7, 0.22)))
    shape = [int(between(rng, *{1: (300, 2000), 2: (90, 230), 3: (22, 36)}[rank]))] * rank
    size = int(between(rng, 11, min(shape[0], 121) if rank < 3 else 23)) | 1
    psf = _trimmed((blurs.instrument if rng.random() < 0.75 else blurs.gaussian)(rank, size, rng))
    psf, scene = psf / psf.sum(), scenes.glow(shape, rng)
    if rng.random() < 0.4:
        # A few objects in an empty field.
        inner = [int(n * rng.uniform(0.15, 0.6)) + 6 for n in shape]
        scene = (scenes.glow if rng.random() < 0.6 else scenes.patches)(inner, rng)
        window = np.prod(np.meshgrid(*map(np.hanning, inner), indexing="ij"), 0)
        scene = (scene - scene.min()) * (window if rng.random() < 0.5 else window > 0.3)
        starts = rng.integers(np.subtract(shape, inner) + 1)
        scene = np.pad(scene, np.stack([starts, np.subtract(shape, inner) - starts], 1))
        scene = scene + scene.max() * (rng.random() < 0.5) * between(rng, 0.001, 0.1)
    truth, clean = blurred(np.pad(scene, [(k // 2, k // 2) for k in psf.shape], "reflect"), psf)
    if not clean.std() > 0:
        return counted(seed + 10**8)
    peak = between(rng, 6, 1e5) / clean.max()
    b, kinds = rng.poisson(peak * clean.clip(0)) / peak, ("glow", "instrument", "photons")
    read = (rng.random() < 0.3) * between(rng, 0.5, 10) / peak
    b, variance = b + read * rng.standard_normal(shape), clean.clip(0) / peak + read**2
    return Draw(kinds, truth, b, psf, "unknown", clean, variance, None, None, clean)


def barely_blurred(seed):
    """With next to no blur, only the scene's own statistics tell its grain from the noise."""
    rng = np.random.default_rng([seed, 6])
    torch.manual_seed(seed)
    kinds = {scenes.photograph: 12, scenes.rough_field: 3, scenes.mixture: 2, scenes.grains: 1}
    scene, side = one_of(kinds, rng), int(between(rng, 72, 200))
    psf = np.exp(-(np.square(np.indices((3, 3)) - 1).sum(0)) / rng.uniform(0.1, 0.5) ** 2 / 2)
    truth, clean = blurred(scene([side + 2] * 2, rng), psf := psf / psf.sum())
    sigma = between(rng, 1e-4, 0.15) * (rng.random() < 0.9)
    b, variance = clean + sigma * rng.standard_normal(clean.shape), np.full(clean.shape, sigma**2)
    if rng.random() < 0.15:
        b, variance = sensors.photons(clean, rng)
    names = scene.__name__, "slight", "white"
    return Draw(names, truth, b, psf, "unknown", clean, variance, None, None, clean)


def _recorded(scene, lens, shape, size, noise_shares, rng):
    """A scene about zero, with white noise; or `None` if it is all but blank."""
    psf = _with_unit_gain(_trimmed(lens(len(shape), size, rng).astype(float)))
    whole = scene([n + k - 1 for n, k in zip(shape, psf.shape, strict=True)], rng)
    truth, clean = blurred(whole - np.median(whole), psf)
    if not min(truth.std(), clean.std()) > 5e-4:
        return None
    sigma = between(rng, *noise_shares) * clean.std()
    b, variance = clean + sigma * rng.standard_normal(shape), np.full(shape, sigma**2)
    names = scene.__name__, lens.__name__, "white"
    return Draw(names, truth, b, psf, "unknown", clean, variance, None, None, clean)


def traced(seed):
    """What a recorder gives: a spectrum, levels that switch, a smooth curve, or echoes."""
    rng = np.random.default_rng([seed, 7])
    kinds = {scenes.lines: 4, scenes.blocks: 3, scenes.smooth_field: 2, scenes.notes: 1}
    scene = one_of({**kinds, scenes.echoes: 4}, rng)
    lenses, rank = {blurs.gaussian: 6, blurs.moffat: 1, blurs.lag: 2, blurs.box: 1}, 1
    if scene is scenes.echoes:
        lenses, rank = (
            {blurs.wavelet: 4, blurs.reverberation: 1, blurs.sweep: 1},
            rng.integers(1, 3),
        )
    lens, shape = (
        one_of(lenses, rng),
        [int(between(rng, *((300, 2500), (80, 170))[rank - 1]))] * rank,
    )
    size = int(between(rng, 21, 101 // rank)) | 1
    return _recorded(scene, lens, shape, size, (0.003, 0.3), rng) or traced(seed + 10**8)


def stack(seed):
    """A scan or a microscope's stack, whose noise is often smoothed with it."""
    rng = np.random.default_rng([seed, 8])
    shape = [int(between(rng, 20, 36)) for _ in range(3)]
    psf = _trimmed(blurs.gaussian(3, 13, rng).astype(float))
    scene = one_of({scenes.phantom: 5, scenes.patches: 2, scenes.glow: 2, scenes.grains: 1}, rng)
    whole = scene([n + k - 1 for n, k in zip(shape, psf.shape, strict=True)], rng)
    truth, clean = blurred(whole, psf := psf / psf.sum())
    if not clean.std() > 5e-4:
        return stack(seed + 10**8)
    sensor = one_of({sensors.smoothed_photons: 3, sensors.smoothed: 1, sensors.photons: 1}, rng)
    b, variance = sensor(clean, rng)
    variance = None if variance is None else np.broadcast_to(variance, b.shape)
    kinds = scene.__name__, "gaussian", sensor.__name__
    return Draw(kinds, truth, b, psf, "unknown", clean, variance, None, None, clean)


def scanned(seed):
    """Ink on paper that is white or brighter, so that most of the page is at the sensor's top."""
    rng = np.random.default_rng([seed, 9])
    torch.manual_seed(seed)
    lens = one_of({blurs.gaussian: 5, blurs.motion: 2, blurs.shake: 2, blurs.disk: 2}, rng)
    psf = _trimmed(lens(2, int(rng.choice([11, 11, 15, 23])), rng).astype(float))
    psf, side = psf / psf.sum(), int(between(rng, 72, 190))
    scene = one_of({scenes.print_: 5, scenes.line_art: 3, scenes.cut_out: 2}, rng)
    whole = scene([side + k - 1 for k in psf.shape], rng)
    whole = whole if np.median(whole) > 0.5 else 1 - whole
    truth, clean = blurred(whole * rng.choice([1, 1, between(rng, 1, 1.4)]), psf)
    sensor = one_of({sensors.rounded: 3, sensors.clipped: 3, sensors.jpeg: 3}, rng)
    b = sensor(clean, rng)[0]
    saturation = float(rng.choice([0.988, 1]))
    if not 0.02 < (b < saturation).mean() < 0.95 or not b.std() > 0.01:
        return scanned(seed + 10**8)
    kinds = "scan", lens.__name__, sensor.__name__
    return Draw(kinds, truth, b, psf, "unknown", clean, None, None, saturation, clean)


def heard(seed):
    """Anything but echoes under a band-pass kernel, as a sound in a room is."""
    rng = np.random.default_rng([seed, 10])
    rank = 1 if rng.random() < 0.8 else 2
    scene = one_of(scenes.FAMILIES[rank], rng, ["echoes"])
    scene = scenes.notes if rank == 1 and rng.random() < 0.4 else scene
    lens = one_of({blurs.reverberation: 4, blurs.wavelet: 2, blurs.sweep: 1}, rng)
    shape = [int(between(rng, *((500, 8000), (80, 150))[rank - 1]))] * rank
    size = int(between(rng, 21, shape[0] / 3)) | 1
    return _recorded(scene, lens, shape, size, (0.001, 0.2), rng) or heard(seed + 10**8)


def hummed(seed):
    """A short record with a pattern that repeats, such as mains hum or the days of the week."""
    rng = np.random.default_rng([seed, 11])
    kinds = {scenes.swells: 4, scenes.smooth_field: 3, scenes.lines: 2, scenes.blocks: 1}
    scene, length = one_of(kinds, rng), int(between(rng, 80, 1500))
    lens = one_of({blurs.lag: 4, blurs.gaussian: 3, blurs.moffat: 1, blurs.box: 1}, rng)
    psf = _trimmed(lens(1, int(between(rng, 15, min(length / 2, 121))) | 1, rng).astype(float))
    truth, clean = blurred(scene([length + len(psf) - 1], rng), psf := psf / psf.sum())
    if not clean.std() > 5e-4:
        return hummed(seed + 10**8)
    b, names = sensors.humming(clean, rng)[0], (scene.__name__, lens.__name__, "humming")
    return Draw(names, truth, b, psf, "unknown", clean, None, None, None, clean)


def estimated(seed):
    """A camera's own picture, with a PSF from a blind method: too thick, patchy and speckled."""
    rng = np.random.default_rng([seed, 12])
    torch.manual_seed(seed)
    path = _trimmed(blurs.shake(2, int(rng.choice([17, 23, 29, 41, 55])), rng).astype(float))
    path = np.pad(path, 3)
    psf = ndimage.gaussian_filter(path, rng.uniform(0.3, 0.95))
    psf *= np.exp(rng.uniform(0.03, 0.3) * smooth_noise(psf.shape, between(rng, 0.4, 3), rng))
    specks = smooth_noise(psf.shape, between(rng, 0.4, 2), rng) - rng.uniform(1, 2.5)
    psf = (psf + psf.max() * between(rng, 0.002, 0.05) * specks).clip(0)
    psf, side = psf / psf.sum(), int(rng.uniform(170, 270))
    scene = one_of({scenes.photograph: 17, scenes.print_: 2, scenes.mixture: 1}, rng)
    whole = scene([side + k - 1 for k in psf.shape], rng)
    whole = whole if scene is scenes.photograph else 0.15 + 0.6 * whole
    whole = ndimage.gaussian_filter(whole, rng.uniform(0, 0.7))
    truth, ideal = blurred(whole, psf)
    gamma = rng.choice([1, rng.uniform(1, 2.2)])
    one, other = (blurred(whole**gamma, each)[1] for each in (path, blurs.mistaken(path, rng)))
    clean = (one + np.linspace(0, rng.random(), side) * (other - one)).clip(0) ** (1 / gamma)
    grain = smooth_noise(clean.shape, rng.uniform(0.1, 0.9), rng)
    b = clean + between(rng, 0.001, 0.012) * grain
    b += rng.integers(2) * rng.uniform(0, 1) * (b - ndimage.gaussian_filter(b, 1))
    b = sensors.jpeg(b, rng)[0] if rng.random() < 0.4 else np.rint(255 * b).clip(0, 255) / 255
    if not clean.std() > 0.005:
        return estimated(seed + 10**8)
    kinds = "photograph", "shake (wrong)", "camera"
    return Draw(kinds, truth, b, psf, "unknown", clean, None, None, None, ideal)


def panned(seed):
    return photographic(seed, panned=True)


def at_night(seed):
    return photographic(seed, night=True)


# From each seed on, how often each sort comes. The later ones fill what the first mix has few of.
MIXES = {
    0: {draw: 59, awkward: 4, photographic: 19, counted: 9, barely_blurred: 6, traced: 3},
    300_000: {photographic: 50, counted: 27, traced: 9, stack: 14},
    500_000: {scanned: 1},
    600_000: {at_night: 1},
    700_000: {heard: 1},
    800_000: {draw: 1},
    900_000: {hummed: 2, panned: 3},
    1_000_000: {estimated: 1},
}


def numbered(seed):
    """What the predictor is fitted on."""
    sorts = MIXES[max(first for first in MIXES if first <= seed)]
    return one_of(sorts, np.random.default_rng([seed, 5]))(seed)

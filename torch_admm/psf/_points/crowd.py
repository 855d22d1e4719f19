"""Fits the whole picture as points under one PSF, so that each can be seen without its neighbours.

Each round looks for new points in the residual, corrects the places and fluxes of all, and corrects
the PSF by those that fit it. Galaxies and clumps do not, and clipped stars only lend their wings.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal, spatial

from .sky import Sky, cut_outs, ground_of, overlap
from .spots import shifted

# The rounds that look for new points, and all rounds. Errors change by under 0.002 after these.
_SEARCHES, _ROUNDS = 4, 7
# In σ: a point is seen at all; it tells something about the PSF.
_SEEN, _TELLING = 7.0, 25.0
# The values in the cut-outs of all points. The faintest points beyond it are left in the ground.
_MOST_VALUES = 3_000_000
# Neighbours are corrected at the same time, so a whole step would overshoot.
_DAMPING = 0.8
# The share of a model that may be wrong: of a point's own, and of its neighbours'.
_OWN_DOUBT, _DOUBT_OF_OTHERS = 0.03, 0.1
# A point fits if its misfit is under this many times the usual one.
_MOST_MISFIT = 2.0


class Crowd:
    """The PSF at a place is `terms(places) @ psfs`: one term for one PSF, or a polynomial's."""

    def __init__(
        self,
        sky: Sky,
        psf: np.ndarray,
        widths: np.ndarray,
        terms: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.sky, self.widths, self.terms, self.size = sky, widths, terms, psf.shape
        self.places, self.fluxes = np.zeros((0, psf.ndim)), np.zeros(0, np.float32)
        self.psfs = np.zeros((terms(self.places).shape[1], *psf.shape), np.float32)
        self.psfs[0] = _on_zero(psf) / psf.max()
        self.light, self.residual = sky.light, sky.light
        self.good, self.misfit = np.zeros(0, bool), math.inf

    def fit(self) -> None:
        for done in range(_ROUNDS):
            if done < _SEARCHES:
                self._search(apart=1.5 if done else 3.0)
            if not len(self.places):
                return
            for _ in range(2):
                self._correct_points(self._explain())
            if done % 2:
                self.light = self.light - ground_of(self.residual)
            self._correct_psf(self._explain())

    @property
    def centres(self) -> np.ndarray:
        return np.rint(self.places).astype(int).clip(0, np.array(self.light.shape) - 1)

    def _explain(self) -> np.ndarray:
        """Renew the residual, and return each point's PSF around its centre."""
        own = self.psfs
        if len(own) > 1:
            own = np.tensordot(self.terms(self.places).astype(np.float32), own, 1)
        shapes, left = shifted(own, self.places - self.centres), self.light.copy()
        for centre, flux, shape in zip(self.centres, self.fluxes, shapes, strict=True):
            in_image, in_box = overlap(centre, self.size, left.shape)
            left[in_image] -= flux * shape[in_box]
        self.residual = left * self.sky.valid
        return shapes

    def _search(self, apart: float) -> None:
        """Add the points that are highest within so many widths, and a width from known ones."""
        core = self.psfs[0] - self.psfs[0].mean()
        norm, flip = float(np.linalg.norm(core)), (slice(None, None, -1),) * core.ndim
        strength = signal.fftconvolve(self.residual, core[flip] / norm, "same")
        peaks = strength == ndimage.maximum_filter(
            strength, 2 * np.ceil(apart * self.widths / 2).astype(int) + 1
        )
        found = np.argwhere(peaks & (strength > _SEEN))
        fluxes, at = strength[tuple(found.T)] / norm, tuple(found.T)
        new = (
            fluxes
            > _DOUBT_OF_OTHERS * 2 * (self.light[at] - self.residual[at]) * self.sky.valid[at]
        )
        if len(self.places) and len(found):
            new &= spatial.KDTree(self.places / self.widths).query(found / self.widths)[0] > 1
        order = np.argsort(-fluxes[new])[: max(_MOST_VALUES // core.size, 30) - len(self.places)]
        self.places = np.concatenate([self.places, found[new][order]])
        self.fluxes = np.concatenate([self.fluxes, fluxes[new][order]])

    def _correct_points(self, shapes: np.ndarray) -> None:
        """Take a Gauss-Newton step on each point's flux, place and local ground."""
        rank, count = len(self.size), len(shapes)
        near = (slice(None), *self._core())
        valid, left = (
            cut_outs(v, self.centres, self.size)[near].reshape(count, 1, -1)
            for v in (self.sky.valid, self.residual)
        )
        shapes = shapes[near]
        slopes = [
            -np.gradient(shapes, axis=axis + 1) if shapes.shape[axis + 1] > 1 else 0 * shapes
            for axis in range(rank)
        ]
        design = (
            np.stack([shapes, *slopes, np.ones_like(shapes)], 1).reshape(count, rank + 2, -1)
            * valid
        )
        normal = (design @ design.transpose(0, 2, 1)).astype(float) + 1e-6 * np.eye(rank + 2)
        step = _DAMPING * np.linalg.solve(normal, design @ left.transpose(0, 2, 1))[..., 0]
        fluxes = (self.fluxes + step[:, 0]).astype(np.float32)
        moves = step[:, 1:-1] / np.maximum(fluxes, self.fluxes)[:, None]
        places = self.places + moves.clip(-self.widths / 4, self.widths / 4)
        inside = ((places > -1) & (places < self.light.shape)).all(1)
        kept = inside & (fluxes * np.linalg.norm(self.psfs[0]) > _SEEN / 2)
        self.places, self.fluxes = places[kept], fluxes[kept]

    def _core(self) -> tuple[slice, ...]:
        reaches = np.ceil(1.5 * self.widths).astype(int)
        return tuple(
            slice(max(n // 2 - r, 0), n // 2 + r + 1)
            for n, r in zip(self.size, reaches, strict=True)
        )

    def _correct_psf(self, shapes: np.ndarray) -> None:
        self._judge(shapes)
        if not self.good.any():
            return
        centres, places, shapes = self.centres[self.good], self.places[self.good], shapes[self.good]
        fluxes = self.fluxes[self.good].reshape(-1, *[1] * len(self.size))
        valid, left, light = (
            cut_outs(v, centres, self.size) for v in (self.sky.valid, self.residual, self.light)
        )
        others = (light - left) / fluxes - shapes
        # No one bright point may decide alone, so even its faint wings are in some doubt.
        doubts = (
            fluxes**-2
            + (_OWN_DOUBT * (np.abs(shapes) + _OWN_DOUBT)) ** 2
            + (_DOUBT_OF_OTHERS * others) ** 2
        )
        errors = shifted(left / fluxes, centres - places)
        terms, change = self.terms(places).astype(np.float32), np.median(errors, 0)
        for _ in range(2):
            weights = (valid / (doubts + (errors - change) ** 2 / 4)).reshape(len(terms), -1)
            normal = np.einsum("np,nk,nl->pkl", weights, terms, terms, optimize=True).astype(float)
            normal += 1e-6 * (1 + normal.max((1, 2), keepdims=True)) * np.eye(terms.shape[1])
            pull = (weights * errors.reshape(weights.shape)).T @ terms
            found = (
                np.linalg.solve(normal, pull[..., None])[..., 0]
                .T.reshape(self.psfs.shape)
                .astype(np.float32)
            )
            change = np.tensordot(terms, found, 1)
        self.psfs = self.psfs + found
        self.psfs[0] = _on_zero(self.psfs[0])

    def _judge(self, shapes: np.ndarray) -> None:
        """Find which points are bright, whole, alone and of the PSF's shape."""
        count, near = len(shapes), (slice(None), *self._core())
        left, clipped = (
            cut_outs(v, self.centres, self.size)[near].reshape(count, -1)
            for v in (self.residual, self.sky.clipped)
        )
        shapes = shapes[near].reshape(count, -1)
        strength = self.fluxes * np.linalg.norm(shapes, axis=1)
        weights = shapes.clip(min=0) / shapes.max(1, keepdims=True)
        # Beyond what the ground's noise explains.
        misfits = np.sqrt((weights * (left**2 - 1)).sum(1).clip(min=0)) / strength
        reach = np.minimum(self.widths, np.array(self.light.shape) / 4)
        whole = (
            (self.places >= reach - 0.5) & (self.places <= self.light.shape - reach - 0.5)
        ).all(1)
        alone = np.ones(count, bool)
        pairs = spatial.KDTree(self.places / self.widths).query_pairs(1.5, output_type="ndarray")
        for one, other in (pairs.T, pairs.T[::-1]):
            alone[one[self.fluxes[other] > _DOUBT_OF_OTHERS * self.fluxes[one]]] = False
        self.good = (strength > _TELLING) & whole & alone & ~clipped.any(1)
        if self.good.any():
            self.misfit = float(np.median(misfits[self.good]))
            self.good &= misfits < _MOST_MISFIT * self.misfit + _OWN_DOUBT / 2 + 3 / strength


def _on_zero(psf: np.ndarray) -> np.ndarray:
    """Subtract the level at a PSF's rim. In a stack, only the middle plane's rim is dark."""
    plane = psf[len(psf) // 2] if psf.ndim == 3 else psf
    return psf - np.median(np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]]))

"""`--psf points`: the PSF that a picture's own stars or beads show, or those of another file."""

from argparse import Namespace

import numpy as np
import torch

from .. import psf
from .._blind import pyramid
from .._blind.estimate import Finding
from .._deconvolution import srgb
from .._files.picture import Picture
from .._files.psfs import StoredPSF
from .microscopes import voxel_of
from .pictures import linear_of
from .psfs import as_channels


def psf_from_points(picture: Picture, options: Namespace) -> StoredPSF:
    """Fit a PSF for each separate channel, from the first time point."""
    axes = [axis for axis in "ZYX" if axis in picture.axes]
    spacing = voxel_of(picture, options, axes) if options.bead_diameter else [1.0] * len(axes)
    if spacing is None:
        raise ValueError(
            "--bead-diameter needs a voxel size, and the file states none; add --voxel"
        )
    how = {"diameter": options.bead_diameter or 0.0, "spacing": spacing, "nodes": options.psf_grid}
    each, voxel = [], picture.metadata.get("voxel", {})
    for values in _channels(picture, options):
        found = psf.from_points(torch.from_numpy(values), options.psf_size, **how)
        values = found.psfs.flatten(0, len(axes) - 1) if options.psf_grid else found
        each.append(StoredPSF(values, False, voxel, options.psf_grid or ()))
    return as_channels(each)


def as_star_field(picture: Picture, options: Namespace) -> Finding | None:
    """Find the PSF of a 2-D picture from its stars, if it is a field of them."""
    from ..psf._points.recognition import stars_in

    found = stars_in(np.mean(_channels(picture, options), 0), options.psf_size)
    if found is None:
        return None
    values = torch.from_numpy(found.psf_at((0, 0), None))[None, None]
    explained = 1 - found.crowd.misfit
    return Finding(
        pyramid.squared_off(values, max(values.shape))[0, 0], "stars", explained, explained
    )


def _channels(picture: Picture, options: Namespace) -> list[np.ndarray]:
    """Read the channels in linear light, with a pixel's colour samples as one."""
    kept = [letter for letter in picture.axes if letter in "CZYXS"]
    values = picture.pixels[tuple(slice(None) if a in kept else 0 for a in picture.axes)].astype(
        float
    )
    if white := linear_of(picture, options):
        values = srgb.to_linear(torch.from_numpy(values), white).numpy()
    values = values.mean(-1) if "S" in kept else values
    return list(np.moveaxis(values, kept.index("C"), 0)) if "C" in kept else [values]

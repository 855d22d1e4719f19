"""`torch-admm compile`: small solves that between them call every kernel."""

import sys
import time
import warnings
from argparse import Namespace

import torch

from .. import ADMM, Fixed, psf
from .._deconvolution.deconvolve import deconvolve
from .._files.pretrained import pretrained
from .._kernels import health, waiting
from .._kernels.folder import cache_folder, is_writable
from .._operators import Blur
from .._priors import Framelet, Sparsity, TotalVariation
from .._solver.backends import LEAST_NETWORK_SIDE
from .terminal import emit


def run(options: Namespace) -> int:
    _require_numba()
    if not is_writable(cache_folder()):
        raise OSError(
            f"the kernels cannot be stored in {cache_folder()}; set NUMBA_CACHE_DIR to a folder "
            "that can be written, here and wherever they are to be used"
        )
    waiting.allow()
    began, threads = time.perf_counter(), torch.get_num_threads()
    torch.set_num_threads(1)  # The threaded forms follow from the others.
    with warnings.catch_warnings(action="ignore"):
        for name in ("float32", "float64") if options.dtype is None else (options.dtype,):
            emit(f"compiling for {name}", sys.stdout)
            _rehearse(getattr(torch, name))
    torch.set_num_threads(threads)
    _require_numba()
    from .._kernels.threads import compile_threaded_forms

    compile_threaded_forms()
    emit(
        f"kernels ready after {time.perf_counter() - began:.0f} s, in {cache_folder()}", sys.stdout
    )
    return 0


def _require_numba() -> None:
    if (fault := health.fault()) is not None:
        raise OSError(f"the kernels cannot be compiled: {fault}")


def _rehearse(dtype: torch.dtype) -> None:
    generator = torch.Generator().manual_seed(0)
    side = LEAST_NETWORK_SIDE
    b, kernel = torch.rand(1, 1, side, side, dtype=dtype, generator=generator), psf.disk(2)
    for boundary in ("periodic", "unknown"):
        for prior in (TotalVariation(), Framelet(), Sparsity()):
            layer = ADMM(Blur(kernel, boundary), prior, stop=Fixed(3), learn_rho=True)
            layer(b, sigma=0.1).sum().backward()
            with torch.no_grad():
                layer.solve(b, sigma=0.1)
    deconvolve(b[0, 0], kernel, prior="emission")
    # A pretrained network is in float32, whatever the image is.
    pretrained("photo")(b, Blur(kernel, "periodic"), sigma=0.1)

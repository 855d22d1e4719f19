"""`torch-admm deblur`."""

import itertools
import json
import os
import statistics
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from .._common.checks import ConvergenceWarning
from .._files.images import check_format, read_image, write_image
from .._files.picture import Picture
from .._files.pretrained import named_or_saved
from .._files.psfs import load_psf
from .._restoring.report import Report
from .._solver.solution import Progress
from .._training.distributed import joined
from .._training.logger import TensorBoardLogger
from . import one_line, pictures
from .jobs import Job, plan

_COUNTED = {"missing": "missing", "margins": "in margins", "outliers": "outliers"}


def run(options: Namespace) -> int:
    psf = load_psf(options.psf, options.max_megapixels)
    model = options.model and named_or_saved(options.model)
    mask = options.mask and _read_mask(options)
    jobs = plan(options)
    with joined(options.device, backend="gloo") as place:
        method, failed = pictures.Method(options, psf, model, mask, place.device), False
        mine = jobs[place.rank :: place.world]
        hidden = place.rank > 0 or None
        with tqdm(mine, unit="file", disable=hidden, leave=False) as bar:
            for job in bar:
                report = _attempt(job, method, bar)
                failed |= report["status"] == "failed"
                _print(report, as_json=options.json)
        if place.world > 1:
            # torchrun ends all ranks as soon as one fails, so none may leave early.
            torch.distributed.barrier()
    return int(failed)


def _read_mask(options: Namespace) -> np.ndarray:
    picture = read_image(options.mask, max_megapixels=options.max_megapixels)
    measured = np.nan_to_num(picture.pixels) != 0
    # A mask that was saved in colour is still one mask.
    return measured.any(-1) if picture.colour == "rgb" else measured


def _attempt(job: Job, method: pictures.Method, bar: tqdm) -> dict[str, Any]:
    names = {"input": str(job.source), "output": str(job.target)}
    if method.options.resume and job.target.exists():
        return {**names, "status": "skipped"}
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            warnings.simplefilter("ignore", ConvergenceWarning)  # The line says that itself.
            report = _process(job, method, bar)
        said = list(dict.fromkeys(str(warning.message) for warning in caught))
        return {**names, "status": "done", **report, "warnings": said}
    except (ValueError, OSError, MemoryError, torch.OutOfMemoryError) as error:
        return {
            **names,
            "status": "failed",
            "error": one_line(error).removeprefix(f"{job.source}: "),
        }


def _process(job: Job, method: pictures.Method, bar: tqdm) -> dict[str, Any]:
    options, started = method.options, time.perf_counter()
    for target in (job.target, None if options.resume else job.side_by_side):
        if target and os.path.lexists(target) and not options.overwrite:
            raise ValueError(f"{target} already exists; add --overwrite, or --resume to skip it")
    picture = read_image(job.source, max_megapixels=options.max_megapixels)
    check_format(job.target, picture)
    reference = None
    if job.reference:
        reference = read_image(job.reference, max_megapixels=options.max_megapixels)
    if reference and reference.pixels.shape != picture.pixels.shape:
        raise ValueError(
            f"--reference {job.reference} has shape {reference.pixels.shape}, not the image's "
            f"{picture.pixels.shape}"
        )
    if reference and not np.isfinite(reference.pixels).all():
        raise ValueError(f"--reference {job.reference} holds NaN or infinity")

    def watch(tiles: list) -> Iterable:
        return tqdm(tiles, unit="tile", leave=False, disable=bar.disable or len(tiles) == 1)

    with _logging(job, options, picture, reference) as callback:
        result, parts = pictures.deblur(picture, method, callback, watch)
    # The output comes last, for --resume takes it to mean that the job is done.
    if job.side_by_side and not (options.resume and job.side_by_side.exists()):
        preview = pictures.side_by_side(picture, result)
        write_image(job.side_by_side, preview, overwrite=options.overwrite)
    write_image(job.target, result, overwrite=options.overwrite)
    report = {
        "sigma": statistics.median(sigma for part in parts for sigma in part.sigma),
        "iterations": max(part.iterations for part in parts),
        "converged": all(part.converged for part in parts),
        "tiles": sum(part.tiles for part in parts),
        **_findings(parts),
        "seconds": round(time.perf_counter() - started, 3),
    }
    if reference:
        report["input_psnr"], report["psnr"] = (
            pictures.psnr(p, reference) for p in (picture, result)
        )
    return report


def _findings(parts: list[Report]) -> dict[str, Any]:
    """Counts add up. The lists have an entry for each channel of each plane that was solved."""
    found: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in _COUNTED}
    for name in ("saturation", "gain", "method"):
        found[name] = [value for part in parts for value in getattr(part, name)]
    found["sigmas"] = [sigma for part in parts for sigma in part.sigma]
    return {**found, "misfit": round(max(part.misfit for part in parts), 3)}


def _in_words(report: dict[str, Any]) -> str:
    words = [f"{report[name]} {noun}" for name, noun in _COUNTED.items() if report[name]]
    for name, phrase in (("saturation", "saturated at"), ("gain", "photon noise of gain")):
        if levels := [level for level in report[name] if level is not None]:
            words.append(f"{phrase} {statistics.median(levels):.5g}")
    words.append("method " + "/".join(dict.fromkeys(report["method"])))
    return ", ".join(words)


@contextmanager
def _logging(
    job: Job, options: Namespace, picture: Picture, reference: Picture | None
) -> Iterator[Callable[[Progress], None] | None]:
    """Each tile and each plane is a solve with a prefix of its own."""
    if options.tensorboard is None:
        yield None
        return
    from torch.utils.tensorboard import SummaryWriter

    target = None
    if reference:
        pixels = reference.pixels.astype(np.float32) * (picture.white / reference.white)
        target = torch.from_numpy(
            np.moveaxis(pixels, -1, 0) if "S" in picture.axes else pixels[None]
        )
    solves = itertools.count()
    loggers: list[TensorBoardLogger] = []

    def log(progress: Progress) -> None:
        if progress.iteration == 1:
            whole = target is not None and target.shape == progress.x.shape[1:]
            prefix = f"admm_{number}" if (number := next(solves)) else "admm"
            loggers[:] = [
                TensorBoardLogger(
                    writer, target if whole else None, peak=picture.white, prefix=prefix
                )
            ]
        loggers[0](progress)

    with SummaryWriter(str(options.tensorboard / job.name)) as writer:
        yield log


def _print(report: dict[str, Any], *, as_json: bool) -> None:
    if report["status"] == "failed":
        _emit(f"torch-admm: error: {report['input']}: {report['error']}", sys.stderr)
    for warning in report.get("warnings", ()):
        _emit(f"torch-admm: warning: {report['input']}: {warning}", sys.stderr)
    if as_json:
        _emit(json.dumps(report), sys.stdout)
    elif report["status"] == "skipped":
        _emit("{input}: skipped, {output} exists".format(**report), sys.stdout)
    elif report["status"] == "done":
        line = "{input} -> {output}: noise {sigma:.3g}, {iterations} iterations, {seconds:.2f} s"
        if "psnr" in report:
            line += ", PSNR {input_psnr:.2f} -> {psnr:.2f} dB"
        if not report["converged"]:
            line += " (did not converge: try a larger --sigma, or leave out --stop)"
        _emit(f"{line.format(**report)}; {_in_words(report)}", sys.stdout)


def _emit(line: str, stream: Any) -> None:
    # In one piece, so that the lines of several ranks do not mix.
    tqdm.write(line + "\n", stream, end="")
    stream.flush()

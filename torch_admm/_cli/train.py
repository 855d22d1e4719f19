"""`torch-admm train`."""

import dataclasses
import warnings
from argparse import Namespace

import torch
from torch import Tensor

from .. import ADMM, Fixed
from .._deconvolution.psfs import without_single_axes
from .._files.atomic import check_writable
from .._files.folders import images_in, in_words, listing
from .._files.images import read_image
from .._files.pretrained import named_or_saved
from .._files.suffixes import MAX_MEGAPIXELS
from .._priors import GeneralPrior, NetworkPrior
from .._systems import ConjugateGradient
from .._training.distributed import process_group
from .._training.loop import train
from .._training.mixture import FAMILIES
from .._training.recipe import Recipe, check_recipe
from .._training.stretching import for_bands, generalised, stretched
from . import choices, flags
from .arguments import STACK_CROP, USUAL_NOISE, Unstated
from .psfs import adapted_to
from .terminal import FlagError, complain, printable

# Eight steps with so few of conjugate gradients apply A and Aᵀ under 300 times in all.
_BRIEF_CG = ConjugateGradient(max_iter=10, truncate=True)
_NO_BETTER = (
    "no checkpoint validated better than the start, so that is what the model holds; try a lower "
    "--learning-rate or more files, and check the --psf"
)


def run(options: Namespace) -> int:
    output = options.output
    flags.check_shared(options)
    if options.blurred:
        _check_blurred(options)
    given = options.model or options.start_from
    if given and getattr(named_or_saved(given).prior, "channels", None):
        options.channels = "all"
    psf, bands = _psf_and_bands(options)
    rank = 2 if psf is None else psf.ndim
    if output.is_dir():
        raise FlagError(f"--output must be a file, but {output} is a folder; add a name")
    if output.exists() and not (options.resume or options.overwrite):
        raise ValueError(f"{output} already exists; add --resume to go on, or --overwrite")
    check_writable(output)
    layer = _layer(options, rank, bands)
    usual_channels = "both" if isinstance(layer.prior, NetworkPrior) else "grey"
    recipe = Recipe(
        steps=options.steps,
        batch_size=options.batch_size,
        size=STACK_CROP if rank == 3 and isinstance(options.size, Unstated) else int(options.size),
        noise=options.sigma,
        learning_rate=options.learning_rate,
        held_out=options.held_out,
        seed=options.seed,
        psf=psf,
        channels=options.channels or usual_channels,
        bfloat16=options.bfloat16,
        model=options.model and options.model.name,
        operators=_families(options, layer),
        bands=bands,
        blurred=options.blurred,
    )
    log_folder = options.tensorboard or output.parent / "runs" / output.stem
    with process_group(options.device) as place, warnings.catch_warnings():
        warnings.showwarning = lambda said, *_: complain("warning", str(said))
        with flags.as_flag_error():
            check_recipe(layer, recipe, place)
        if (
            options.folder
            and options.folder.is_dir()
            and place.rank == 0
            and (others := listing(options.folder).passed_over)
        ):
            complain("warning", in_words(others))
        before, after = train(
            *(layer, recipe, options.folder, output, log_folder, place),
            resume=options.resume,
            save_every=options.save_every,
            workers=options.workers,
        )
    if place.rank == 0:
        if not options.blurred:
            print(f"held-out PSNR {before:.2f} dB untrained, {after:.2f} dB trained")
        else:
            print(f"held-out loss {before:.3f} σ² untrained, {after:.3f} σ² trained")
            if after >= before:
                complain("warning", _NO_BETTER)
        print(printable(f"model: {output}"))
        print(printable(f"log: tensorboard --logdir {log_folder}"))
    return 0


def _check_blurred(options: Namespace) -> None:
    if options.folder is None or options.psf is None:
        raise FlagError(
            "--blurred needs a folder of blurred files, and the --psf that blurred them"
        )
    if options.operators is not None:
        raise FlagError("--blurred files have their own blur; leave out --operators")
    if options.channels in ("grey", "colour"):
        raise FlagError(
            f"--blurred takes files as they are; leave out --channels {options.channels}"
        )
    low, high = options.sigma
    if low != high and options.sigma != USUAL_NOISE:
        raise FlagError(
            f"--sigma must be one level with --blurred, got {low:g},{high:g}; leave it out to "
            "estimate each file's"
        )


def _psf_and_bands(options: Namespace) -> tuple[Tensor | None, int | None]:
    """Learn from the first file whether these are stacks, and how many bands they have."""
    psf = None if options.psf is None else flags.psf_of(options.psf, MAX_MEGAPIXELS)
    if psf is not None and psf.has_channels:
        raise FlagError(f"--psf must be grey, but {options.psf} has channels that differ")
    if psf is not None and psf.nodes:
        raise FlagError(f"--psf must be one PSF, but {options.psf} holds a grid of {psf.nodes}")
    is_deep = psf is not None and without_single_axes(psf.values, 2).ndim == 3
    files = images_in(options.folder) if options.folder and options.folder.is_dir() else []
    if not files and (is_deep or options.channels == "all"):
        raise FlagError("a 3-D --psf and --channels all need a folder of stacks or of bands")
    bands = None
    if files:
        first = read_image(files[0])
        if options.channels == "all":
            if first.axes == "ZYX" and not is_deep:
                first = dataclasses.replace(first, axes="CYX")
            bands = 1 if first.channel_axis is None else first.pixels.shape[first.channel_axis]
        if psf is not None and "Z" in first.axes:
            as_for_deblur = Namespace(max_megapixels=MAX_MEGAPIXELS, psf_origin=None)
            psf = adapted_to(psf, first, as_for_deblur)[0]
    return None if psf is None else without_single_axes(psf.values, 2).float(), bands


def _layer(options: Namespace, rank: int, bands: int | None) -> ADMM:
    if options.model is not None:
        return named_or_saved(options.model).requires_grad_()
    if options.start_from is None and options.prior not in ("network", "general"):
        return ADMM(prior=choices.prior(options.prior), stop=Fixed(options.depth), learn_rho=True)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(options.seed)
        network = _network(options, rank, bands)
    cg = _BRIEF_CG if isinstance(network, GeneralPrior) else None
    return ADMM(prior=network, stop=Fixed(options.depth), cg=cg)


def _network(options: Namespace, rank: int, bands: int | None) -> NetworkPrior:
    if options.start_from is None and options.prior == "network":
        return NetworkPrior(options.depth, dimensions=rank, channels=bands)
    if options.start_from is None:
        return GeneralPrior(options.depth)
    network = named_or_saved(options.start_from).prior
    if not isinstance(network, NetworkPrior):
        raise FlagError(
            f"--start-from needs a model with a NetworkPrior, but {options.start_from} has "
            f"{type(network).__name__}; use --model to train that further"
        )
    network = stretched(network, options.depth)
    if type(network) is not NetworkPrior or not network._is_for_pictures():
        return network
    if bands is not None:
        return for_bands(network, bands)
    return generalised(network) if options.operators else network


def _families(options: Namespace, layer: ADMM) -> tuple[str, ...] | None:
    if options.operators is None:
        is_general = isinstance(layer.prior, GeneralPrior) and not (
            options.psf or options.channels == "all"
        )
        return tuple(FAMILIES) if is_general else None
    names = FAMILIES if options.operators == "all" else options.operators.split(",")
    if not set(names) <= set(FAMILIES):
        raise FlagError(
            f"--operators must be all, or some of {', '.join(FAMILIES)} with commas between, got "
            f"{options.operators!r}"
        )
    if options.psf is not None:
        raise FlagError("--operators draws its own blurs; leave out either it or --psf")
    if options.channels == "all":
        raise FlagError("--operators is for grey and RGB images; leave out --channels all")
    if not (isinstance(layer.prior, NetworkPrior) and layer.prior._is_for_pictures()):
        raise FlagError(
            "--operators needs a network for grey and RGB images, got "
            f"{type(layer.prior).__name__}; add --prior general, or --model general"
        )
    return tuple(name for name in FAMILIES if name in names)

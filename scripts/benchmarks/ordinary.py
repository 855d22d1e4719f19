"""Score `deconvolve`, with nothing passed, on generated pictures that no fit has seen.

Its rival is the best of scikit-image's Wiener filter at 13 strengths and its Richardson-Lucy at 3
depths, picked for each picture by the true error. The table has a row for each family.
"""

import argparse
import collections
import warnings
from pathlib import Path

import numpy as np
from skimage import restoration

import torch_admm as ta
from scripts.cases.generated import draws, scenes

FIRST_SEED = 5 * 10**6
# Beyond this many dB, no difference can be seen.
ENOUGH = 50


def rivals(b, psf):
    frame = tuple(slice(k, k + n) for k, n in zip(psf.shape, b.shape, strict=True))
    wider = np.pad(b, [(k, k) for k in psf.shape], "symmetric")
    for balance in 4.0 ** np.arange(-10, 3):
        yield restoration.wiener(wider, psf, balance, clip=False)[frame]
    for depth in (4, 16, 48):
        yield restoration.richardson_lucy(wider.clip(0), psf, depth, clip=False)[frame]


def outcome(case):
    """The gain over the input and the lead over the rival, in dB; and whether it warned."""
    inner = tuple(slice(rim := min(k // 2 + 1, 10), -rim) for k in case.psf.shape)

    def psnr(x):
        return min(-10 * np.log10(np.mean((x - case.truth)[inner] ** 2) + 1e-12), ENOUGH)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = psnr(ta.deconvolve(case.b.astype(np.float32), case.psf))
    return ours - psnr(case.b), ours - max(map(psnr, rivals(case.b, case.psf))), bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="sharp photographs")
    parser.add_argument("--cases", type=int, default=600)
    options = parser.parse_args()
    scenes.use_photographs(options.folder)
    rows, seed = collections.defaultdict(list), FIRST_SEED
    while len(rows["all"]) < options.cases:
        case = draws.draw(seed := seed + 1, 2, (128, 128), faults=False)
        if case.psf.min() >= 0 and max(case.psf.shape) < 64:
            found = outcome(case)
            for family in ("all", *(kind.split()[0] for kind in case.kinds)):
                rows[family].append(found)
    print(f"{'':18}{'cases':>6}{'silent harm':>13}{'1 dB behind':>13}{'lead':>7}{'warned':>8}")
    for family, found in rows.items():
        gain, lead, warned = np.array(found).T
        harm, behind = np.mean((gain < -0.5) & (warned == 0)), np.mean(lead < -1)
        shares = f"{harm:13.1%}{behind:13.1%}{lead.mean():7.2f}{warned.mean():8.1%}"
        print(f"{family:18}{len(found):6}{shares}")


if __name__ == "__main__":
    main()

"""The one array of a .mat or .npz file that can be a PSF."""

import math
import zipfile
from typing import Any, BinaryIO

import numpy as np

from .extras import imported
from .npy import header_of
from .picture import check_size

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")


def read_npz(file: BinaryIO, max_megapixels: float) -> np.ndarray:
    """Read the one array of an archive, and pass over scalars, text and coordinates beside it."""
    start = file.read(10)
    file.seek(0)
    read = _npz if start.startswith(b"PK") else _hdf5 if start == b"MATLAB 7.3" else _mat
    arrays = {name: a for name, a in read(file, max_megapixels).items() if a.dtype.kind in "biuf"}
    fitting = {name: array for name, array in arrays.items() if array.size > 1}
    if not fitting:
        raise ValueError("it holds no array of real numbers; save the PSF as a plain array")
    fitting = {name: a for name, a in fitting.items() if not _is_coordinate(a)} or fitting
    rank = max(array.squeeze().ndim for array in fitting.values())
    fitting = {name: array for name, array in fitting.items() if array.squeeze().ndim == rank}
    if len(fitting) > 1:
        found = ", ".join(f"{name} {array.shape}" for name, array in fitting.items())
        raise ValueError(f"it holds several arrays that could be the PSF: {found}; save one alone")
    return fitting.popitem()[1]


def _is_coordinate(array: np.ndarray) -> bool:
    """Tell whether an array is evenly spaced along one axis, as from `meshgrid`."""
    steps = [np.diff(array.astype(float), axis=a) for a, n in enumerate(array.shape) if n > 1]
    moving = [step for step in steps if step.any()]
    return len(moving) == 1 and np.allclose(moving[0], moving[0].flat[0], rtol=1e-4, atol=0)


def _npz(file: BinaryIO, max_megapixels: float) -> dict[str, np.ndarray]:
    archive, sizes = zipfile.ZipFile(file), {}
    for name in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(name) as member:
            shape, dtype = header_of(member)
        if dtype.kind in "biuf":
            sizes[name] = math.prod(shape)
    check_size(sum(sizes.values()), max_megapixels)
    return {name[:-4]: np.load(archive.open(name), allow_pickle=False) for name in sizes}


def _mat(file: BinaryIO, max_megapixels: float) -> dict[str, np.ndarray]:
    from scipy import io, sparse

    is_old, size = io.matlab.matfile_version(file)[0] == 0, 0
    arrays: dict[str, Any] = {}
    # One by one, for SciPy fails to list an object, such as a string, and with it all the rest.
    for part in [file] if is_old else [each for _, each in io.matlab.varmats_from_mat(file)]:
        try:
            listed = io.whosmat(part)
        except TypeError:
            continue
        # MATLAB keeps the contents of objects in an array of bytes with no name.
        shapes = {n: s for n, s, kind in listed if kind.startswith(_NUMERIC) and n[:1].isalpha()}
        check_size(size := size + sum(map(math.prod, shapes.values())), max_megapixels)
        loaded = io.loadmat(part, variable_names=list(shapes)) if shapes else {}
        arrays |= {name: loaded[name] for name in shapes}
    return {name: a.toarray() if sparse.issparse(a) else a for name, a in arrays.items()}


def _hdf5(file: BinaryIO, max_megapixels: float) -> dict[str, np.ndarray]:
    h5py = imported("h5py", "mat", "a .mat file of version 7.3")

    def is_numeric(item: Any) -> bool:
        kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
        return isinstance(item, h5py.Dataset) and kind.startswith(_NUMERIC)

    with h5py.File(file) as archive:
        listed = {name: item for name, item in archive.items() if is_numeric(item)}
        check_size(sum(item.size for item in listed.values()), max_megapixels)
        # MATLAB stores its axes in reverse.
        return {name: np.asarray(item).T for name, item in listed.items()}

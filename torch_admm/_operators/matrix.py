"""An explicit matrix."""

from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.devices import matmul
from .._common.public import public
from .._common.tensors import working
from .._systems import Diagonalisation
from .base import Operator

# Beyond this many singular values, their decomposition costs more than it saves.
_LARGEST_RANK = 2048


@public
class Matrix(Operator):
    """A real (m, n) matrix that acts on the last axis: dense, or sparse from torch or SciPy."""

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            indices = torch.stack([torch.tensor(entries.row), torch.tensor(entries.col)])
            values = checks.real_tensor("matrix", entries.data)
            matrix = torch.sparse_coo_tensor(indices, values, entries.shape, check_invariants=True)
        matrix = checks.real_tensor("matrix", matrix)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"matrix must have shape (m, n), got {tuple(matrix.shape)}")
        if matrix.layout != torch.strided and not isinstance(matrix, torch.nn.Parameter):
            # The one sparse layout that can be transposed, copied and loaded.
            matrix = matrix.to_sparse_coo().coalesce()
        checks.hold(self, "matrix", matrix)
        self._check_values()

    def forward(self, x: Tensor) -> Tensor:
        return self._product("x", x, transpose=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product("y", y, transpose=True)

    def extra_repr(self) -> str:
        return f"matrix={tuple(self.matrix.shape)}, sparse={self._sparse()}"

    def _sparse(self) -> bool:
        return self.matrix.layout != torch.strided

    def _product(self, name: str, x: Tensor, *, transpose: bool) -> Tensor:
        self._check_width(name, x, self.matrix.shape[0 if transpose else 1])
        matrix = self.matrix.to(x.device, working(x).dtype)
        if not self._sparse():
            return matmul(working(x), matrix if transpose else matrix.T).to(x.dtype)
        matrix = matrix.to_sparse_coo().t() if transpose else matrix
        product = torch.sparse.mm(matrix, working(x).reshape(-1, x.shape[-1]).T)
        return product.T.reshape(*x.shape[:-1], matrix.shape[0]).to(x.dtype)

    def _check_width(self, name: str, x: Tensor, width: int) -> None:
        checks.signal(name, x)
        if x.shape[-1] != width:
            raise ValueError(
                f"{name} must have {width} values along its last axis, to fit a matrix of shape "
                f"{tuple(self.matrix.shape)}, got shape {tuple(x.shape)}"
            )

    def _check_values(self) -> None:
        matrix = self.matrix.detach()
        sparse = self._sparse()
        checks.finite("matrix", matrix.to_sparse_coo().coalesce().values() if sparse else matrix)

    def _check(self, b: Any) -> None:
        self._check_width("b", b, self.matrix.shape[0])
        self._check_values()

    def _diagonalise(self, x: Tensor, WtW: Tensor, known: bool) -> Diagonalisation:
        if self._sparse() or min(self.matrix.shape) > _LARGEST_RANK:
            return super()._diagonalise(x, WtW, known)
        # Singular vectors have no stable derivative; the system's further passes need none.
        _, singular, Vt = torch.linalg.svd(self.matrix.detach().to(x), full_matrices=False)

        def multiply(v: Tensor, diagonal: Tensor) -> Tensor:
            in_range, in_null_space = diagonal[..., :-1], diagonal[..., -1:]
            coordinates = matmul(v, Vt.T)
            result = matmul(coordinates * in_range, Vt)
            if Vt.shape[0] == Vt.shape[1]:
                return result
            # Projecting twice leaves no rounding error in the range for ρ₁ to amplify.
            rest = v - matmul(coordinates, Vt)
            return result + (rest - matmul(matmul(rest, Vt.T), Vt)) * in_null_space

        AtA = torch.cat([singular.square(), x.new_zeros(1)]).reshape(*[1] * (x.ndim - 1), -1)
        frozen = self.matrix.requires_grad and torch.is_grad_enabled()
        return Diagonalisation(AtA, WtW.mean(), multiply, known and WtW.ndim == 0, frozen)

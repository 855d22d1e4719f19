"""What the systems share whose AᵀA is one periodic filter."""

from torch import Tensor

from .._common.spectra import Spectra
from .._common.tensors import per_sample
from .base import System
from .response import Response


class Spectral(System):
    """Its coordinates are spectra."""

    convolves = True
    spectra: Spectra
    AtA: Tensor

    def normal(self, x: Tensor) -> Tensor:
        """As if the whole grid were measured."""
        return self.spectra.filtering(self.AtA)(x)

    def response(self, norm: Tensor) -> Response:
        symbol = self.AtA / per_sample(norm.square(), self.AtA)
        return Response(symbol, symbol)

    def encode(self, values: Tensor) -> Tensor:
        return self.spectra.encode(values)

    def decode(self, values: Tensor) -> Tensor:
        return self.spectra.decode(values)

    def squared_norm(self, values: Tensor) -> Tensor:
        return self.spectra.squared_norm(values)

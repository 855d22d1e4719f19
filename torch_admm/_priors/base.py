"""The interface of a prior."""

from abc import ABC, abstractmethod

from torch import Tensor

from .._common import checks
from .._common.devices import Portable
from .stencil import Stencil


class Prior(Portable, ABC):
    """The base class for a prior of your own: the regulariser f(Wx), where f(y) = g(y) + (ν/2)‖y‖².

    A subclass gives W as `forward`, Wᵀ as `adjoint`, the proximal step of g as `prox`, and
    `symbol` if W is a periodic convolution. The layer adds the quadratic term, which makes f
    strongly convex, as the paper assumes; with `nu=0`, f is g.

    Args:
        nu: The weight ν of the quadratic term.

    Examples:
        >>> import torch, torch_admm as ta
        >>> class NonNegative(ta.Prior):
        ...     def forward(self, x):
        ...         return x
        ...     def adjoint(self, y):
        ...         return y
        ...     def prox(self, v, rho):
        ...         return v.clamp(min=0)
        ...     def symbol(self, x):
        ...         return 1.0
        >>> layer = ta.ADMM(ta.Identity(), NonNegative(), stop=ta.Fixed(3))
        >>> layer(torch.randn(1, 1, 16), sigma=0.1).shape
        torch.Size([1, 1, 16])
    """

    # Whether x is mostly zero. The automatic ρ allows for that.
    _spiky = False
    # Whether W may differ between samples. None of them may then stop early.
    _per_sample = False
    # Whether it has `_update_in_place`, which is a fused kernel of its own for one channel.
    _has_kernel = False

    def __init__(self, nu: float = 0.0) -> None:
        super().__init__()
        self.nu = checks.number("nu", nu, or_equal=True)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Wx for x of shape (B, C, *spatial): one tensor of its dtype whose first axis is B."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Wᵀy."""

    @abstractmethod
    def prox(self, v: Tensor, rho: Tensor) -> Tensor:
        """The y that minimises g(y) + (ρ/2)‖y − v‖². `rho` is (B, 1, ...) and broadcasts."""

    def symbol(self, x: Tensor) -> Tensor | float | None:
        """The eigenvalues of WᵀW on the grid of `torch.fft.rfftn` over the spatial axes of x.

        A number c says that WᵀW = cI. With `None` the x-update uses conjugate gradients.
        """
        return None

    @property
    def _convolution_work(self) -> float:
        """What the convolution kernel would save on a value of y, as `_kernels.waiting` counts."""
        return 0.0

    def _coefficient_shape(self, x: Tensor) -> tuple[int, ...]:
        """The shape of Wx for one sample."""
        return tuple(self(x).shape[1:])

    def _strength(self, x: Tensor) -> float:
        """Roughly how hard g pulls on a pixel, relative to TV. The automatic ρ follows it."""
        return 1.0

    def _in_planes(self, planes: slice) -> "Prior":
        """For some planes of a volume. Only a prior that acts on each value alone has this."""
        raise NotImplementedError

    def _stencil(self, x: Tensor) -> Stencil | None:
        """This prior as the fused kernels take it, if they can."""
        return None

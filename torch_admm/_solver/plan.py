"""What has been decided for one call."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._common.tensors import readable
from .._iteration.problem import Problem
from .._iteration.step import Iterate
from .._operators import Properties
from .._operators.boundaries import Grid
from .._priors import AdaptivePrior
from .._systems import System
from . import penalties
from .backends import Backend, has_gradients
from .frames import frame_of
from .measuring import Measurements
from .search import Search
from .settings import Call, Settings
from .starts import Start, first_iterate
from .stopping import Stop
from .unseen import Means


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """What a call would do, as `ADMM.plan` gives it. Printing it shows the decisions.

    Attributes:
        sigma: The noise level of each sample, given or estimated, (B,); NaN if nothing needs one.
        delta: The norm of each sample's noise, which is the paper's δ, (B,).
        rho1: The penalty ρ₁ of the first step, (B,). A search may overrule it.
        rho2: The penalty ρ₂ of the first step, (B,).
        b: The measurements as the iteration sees them, with no offset and their holes mended.
        stop: The stopping rule.
        x_update: How each step fits the data: "FFT", "closed form" or "conjugate gradients".
        start: What the first guess at x is.
        backend: "numba", or "torch" with any reason why no kernel runs.
        automatic: Whether either ρ is chosen from the data.
        small_steps: Whether it is chosen smaller, because one step could fit the noise.
        holds_lambda: Whether λ stays 0, as with a `weight`.
        real_frames: Which samples are solved with the unknown boundary because their edges ask for
            it, (B,); `None` if the operator leaves no boundary open.

    Examples:
        >>> import torch, torch_admm as ta
        >>> layer = ta.ADMM(ta.Identity(), rho1=100, rho2=10, backend="torch")
        >>> print(layer.plan(torch.rand(2, 1, 32, 32), sigma=0.01))
        sigma     0.01, 0.01 (given)
        rho1      100, 100 (given)
        rho2      10, 10 (given)
        x-update  FFT, on (1, 32, 32)
        start     zero
        stop      Discrepancy(tau=1.0001, max_iter=500)
        backend   torch
    """

    # These two hold b in the user's dtype, and with no weights on it.
    _settings: Settings
    _call: Call
    _operator: Properties
    _grid: Grid | None
    _data: Measurements
    _problem: Problem
    _system_for: Callable[..., System]
    _start: Start
    _backend: Backend
    # Whether the scales of b and A are far enough from the limits of their dtype.
    _fits_precision: bool = True
    # What an untuned layer does where the paper's rule cannot be trusted.
    _search: Search | None = None
    # No sample stops sooner.
    _fewest_steps: Tensor | None = None
    # If cross-validation has chosen them, these steps take the place of the rule.
    _last_steps: Tensor | None = None
    # If this plan leaves the bounds out, another serves the samples that then break them.
    _with_bounds: "tuple[tuple[float, float], Callable[[], Plan]] | None" = None
    # These bounds alone decide those means.
    _floating: tuple[Means, tuple[float, float]] | None = None
    # Some samples may be better served by a plan that has the operator's mask in its noise model.
    _for_some: "tuple[list[bool], Plan] | None" = None
    # If no boundary was stated: the samples that are real frames, and their plan if others are not.
    _real: list[bool] | Tensor | None = None
    _for_real: "Plan | None" = None

    sigma = property(lambda self: self._each(lambda plan: plan._data.sigma))
    delta = property(lambda self: self._each(lambda plan: plan._data.noise_norm()))
    rho1 = property(lambda self: self._each(Plan._first_rho1))
    rho2 = property(lambda self: self._each(lambda plan: plan._problem.schedule.at(1).rho2))
    b = property(lambda self: self._data.b)
    x_update = property(lambda self: self._problem.system.name)
    start = property(lambda self: self._start.name)
    backend = property(lambda self: str(self._backend))
    automatic = property(lambda self: self._settings.automatic())
    small_steps = property(lambda self: penalties.takes_small_steps(self._settings, self._operator))
    holds_lambda = property(lambda self: self._problem.classical)

    @property
    def stop(self) -> Stop:
        return self._settings.stop

    @property
    def real_frames(self) -> Tensor | None:
        return None if self._real is None else torch.as_tensor(self._real, device=self.b.device)

    def __repr__(self) -> str:
        settings = self._settings
        sigma = "estimated" if self._data.estimated else "given"
        rho1 = "automatic" if settings.rho1 is None else "given"
        rho1 = rho1 if settings.weight is None else "from the weight"
        rho2 = "automatic" if settings.rho2 is None else "given"
        first = "" if self._problem.schedule.factors is None else ", at the first step"
        rows = {
            "sigma": f"{_listed(self.sigma)} ({sigma})",
            "rho1": f"{_listed(self.rho1)} ({rho1}{first})",
            "rho2": f"{_listed(self.rho2)} ({rho2}{first})",
            "x-update": f"{self.x_update}, on {tuple(self._problem.zeros.shape[1:])}",
            "start": self.start,
            "stop": self.stop,
            "backend": self.backend,
        }
        if readable(self.sigma) and self.sigma.isnan().all():
            rows["sigma"] = "not known" if self._data.estimated else "not needed"
        if self._search is not None and self._search.by_weight:
            rows["search"] = "for the weight of least risk, from that of rho1 downwards"
        elif self._search is not None:
            doubted = [index for index, each in enumerate(self._search.doubted) if each]
            late = f"any sample that is not done in {self._search.late} steps"
            rows["search"] = (
                f"by cross-validation, for {f'samples {doubted} and ' * bool(doubted)}{late}"
            )
        if isinstance(self._real, list):
            kinds = ["unknown" if is_real else "periodic" for is_real in self._real]
            rows["boundary"] = f"{_shortened(kinds)} (from the edges of b)"
        if self._with_bounds is not None:
            rows["bounds"] = f"{self._with_bounds[0]}, once a solve without them has broken them"
        if self._for_some is not None:
            samples = [index for index, moves in enumerate(self._for_some[0]) if moves]
            rows["except"] = f"samples {samples}, whose mask moves into the noise model"
        return "\n".join(f"{name:<10}{value}" for name, value in rows.items())

    def _frame(self, x: Tensor) -> Tensor:
        """Crop the iteration's x to what the user gets, with zeros where nothing can be."""
        return self._confined(frame_of(x, self._call, self._grid))

    def _confined(self, frame: Tensor) -> Tensor:
        support, x = self._operator.support, self._operator.x
        return (
            frame
            if support is None
            else frame * frame_of(support.expand(x.shape), self._call, None)
        )

    def _first_rho1(self) -> Tensor:
        rho1, search = self._problem.schedule.at(1).rho1, self._search
        if (
            search is None
            or (search.defers and not self._data.estimated)
            or not any(search.doubted)
        ):
            return rho1
        doubted = torch.tensor(search.doubted, device=rho1.device)
        return torch.where(
            doubted, search.first_factor() * search.rho_for(search.levels.high).rho1, rho1
        )

    def _each(self, of: "Callable[[Plan], Tensor]") -> Tensor:
        """Take each sample's value from the plan that serves it."""
        if self._for_real is None:
            return of(self)
        return torch.where(torch.as_tensor(self.real_frames), of(self._for_real), of(self))

    def _needs_graph(self) -> bool:
        """Tell whether anything that the result depends on wants a derivative."""
        problem, zeros = self._problem, self._problem.zeros
        if not torch.is_grad_enabled():
            return False
        if has_gradients(problem, self._start.state) or forward_ad._current_level >= 0:
            return True
        # A user's function may hold tensors of its own.
        is_hidden = problem.system.opaque and problem.system.normal(zeros).requires_grad
        return is_hidden or (self._settings.implicit and problem.split.may_hold_tensors())

    def _first_iterate(self, problem: Problem, data: Measurements) -> Iterate:
        reads_y = isinstance(problem.split.prior, AdaptivePrior) and not self._backend.by_planes
        lean = not (reads_y or problem.keeps_y())
        return first_iterate(self._backend.prepared(problem), data, self._start, lean=lean)


def _listed(values: Tensor) -> str:
    if not readable(values):
        return f"tensor{tuple(values.shape)}"
    return _shortened([f"{value:.4g}" for value in values.tolist()])


def _shortened(words: list[str], most: int = 6) -> str:
    return ", ".join(words[:most]) + ", ..." * (len(words) > most)

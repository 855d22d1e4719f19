"""The record of a solve: its history, and the reports to a callback."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._common.progress import Meter
from .._iteration.schedule import Rho
from .._iteration.step import Residuals
from .solution import History, Progress


class Recorder:
    """Steps arrive for the samples still running; the record covers the whole batch."""

    def __init__(
        self,
        classical: bool,
        callback: Callable[[Progress], object] | None,
        present: Callable[[Tensor], Tensor],
        meter: Meter,
    ) -> None:
        self.meter = meter
        self.classical, self.callback, self.present = classical, callback, present
        self.threshold: Tensor | None = None
        self.k = 0
        self.rows: Tensor | None = None
        self.x: Tensor | None = None
        self.pending: list[Tensor] = []
        # Each is (steps, the fields of History, B).
        self.blocks: list[Tensor] = []

    @torch.no_grad()
    def add(
        self, k: int, rows: Tensor | None, x: Tensor, now: Residuals, rho: Rho, *, last: bool
    ) -> None:
        if k <= self.k:
            return  # Checkpointing is replaying a step.
        if rows is not self.rows:
            self._flush()
        self.k, self.rows = k, rows
        inner_steps = torch.zeros_like(now.r) if now.cg_iterations is None else now.cg_iterations
        self.pending.append(torch.stack([*now[:3], now.s, now.dy, *rho, inner_steps]))
        if self.callback is not None:
            self._flush()
            x = x.detach()
            self.x = x if rows is None or self.x is None else self.x.index_copy(0, rows, x)
            energy, data_residual, prior_residual = self.blocks[-1][-1, :3]
            shown = self.present(self.x)
            progress = Progress(
                k, shown, energy, data_residual, prior_residual, self.threshold, last
            )
            self.callback(progress)

    def history(self, *, whole: bool) -> History:
        """Return the record of every step, or unless it is to be `whole` of each sample's last."""
        self._flush()
        *fields, inner_steps = (torch.cat(self.blocks) if whole else self.blocks[-1][-1:]).unbind(1)
        return History(*fields, inner_steps.long())  # type: ignore[call-arg]

    def _flush(self) -> None:
        if not self.pending:
            return
        r, dz, misfit, s, dy, rho1, rho2, inner_steps = torch.stack(self.pending).unbind(1)
        energy = rho1 * (dz if self.classical else dz + r) + rho2 * (s + dy)
        block = torch.stack([energy, misfit.sqrt(), s.sqrt(), rho1, rho2, inner_steps], 1)
        if self.rows is not None:
            held = self.blocks[-1][-1].repeat(block.shape[0], 1, 1)
            held[:, -1] = 0
            block = held.index_copy(2, self.rows, block)
        self.blocks.append(block)
        self.pending = []

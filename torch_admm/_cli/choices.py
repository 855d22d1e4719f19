"""The priors and stopping rules that flags name."""

from .. import GCV, Discrepancy, Fixed, Stop
from .._priors import Framelet, Prior, Sparsity, TotalVariation


def prior(name: str, spacing: tuple[float, ...] | None = None) -> Prior:
    if name == "tv":
        return TotalVariation(couple_channels=True, spacing=spacing)
    if name == "sparsity":
        return Sparsity()
    return Framelet("haar" if name == "haar" else "linear", isotropic=True, couple_channels=True)


def stop(name: str | int) -> Stop:
    return Fixed(name) if isinstance(name, int) else GCV() if name == "gcv" else Discrepancy()

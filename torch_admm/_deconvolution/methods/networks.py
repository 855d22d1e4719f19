"""Priors that are networks. Their few steps cannot find what a sensor clipped, so they get help."""

import dataclasses

from ..._priors import NetworkPrior
from ..._solver.solution import Solution
from ..._solver.solve import Call, Callback
from .. import lights
from ..channels import are_alike, is_rgb
from ..frames import Frame
from ..options import Options
from .base import Group, Piece
from .own import OwnMethod


class _Helped(OwnMethod):
    def _solve(self, piece: Piece, callback: Callback) -> Solution:
        b, blur, measured, _, _, saturation = piece
        if saturation is None or b.ndim != 4:
            return super()._solve(piece, callback)
        call = Call(b, blur, self.sigma, contrast=self.contrast)
        b, excess = lights.split_off_glare(call, measured, saturation, self.noise_share)
        solution = super()._solve(piece._replace(b=b, clipped=None, saturation=None), callback)
        return dataclasses.replace(solution, x=solution.x + excess)


class DenoiserMethod(_Helped):
    expects_white = True


class NetworkMethod(_Helped):
    @classmethod
    def check(cls, frame: Frame, options: Options) -> None:
        network = _network(options)
        if len(frame.shape) != network.dimensions:
            kind = ("a signal", "a picture", "a volume")[len(frame.shape) - 1]
            wanted = ("signals", "2-D pictures", "volumes")[network.dimensions - 1]
            raise ValueError(
                f"the network restores {wanted}, got {kind} of shape {tuple(frame.shape)}; "
                "leave out the model, or for a colour image pass channel_axis"
            )

    @classmethod
    def takes_together(cls, group: Group, options: Options) -> bool:
        if _network(options).channels is not None:
            return True
        return is_rgb(group.frame) and are_alike(group.channels)


def _network(options: Options) -> NetworkPrior:
    network = options.own_prior
    assert isinstance(network, NetworkPrior)
    return network

"""A map from a window of the past to the next samples: linear, or with Gaussian kernels beside the linear terms.

It works on nodes, the means of ``block`` samples, so its size follows the dynamics and not the sampling rate.
Tensors have a leading axis B for the members of a batch, and O for the origins of forecasts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.interpolation import interpolate

# A linear recurrence is solved for at most this many values at a time.
SOLVED_VALUES = 192
# Nodes through which the samples within a block are interpolated.
STENCIL = 6
PIECE_VALUES = 1 << 17
# Exponents are taken to the base 2: on a CPU, exp2 is several times as quick as exp, and more where it underflows.
BITS = math.log2(math.e)


@dataclass(frozen=True)
class Predictor:
    """The next nodes are ``[1, past nodes, inputs, kernels] @ weights``, and are then fed back.

    Attributes:
        lags, input_lags: how many nodes of the channels it sees, and of the inputs up to the node that it predicts.
        apart: whether each channel is predicted from its own past alone.
        weights: ``(B, g, F, K)``. Apart, g is the number of channels, or 1 if they share their weights; else it is 1.
            K holds one node or several, oldest first and then by channel, as F does.
        gain, centers: ``(D,)`` and ``(M, D)``. The kernels are exp(−½‖x gain − center‖²) of the D values x that it
            sees. M is 0 for a linear predictor.
        bounds: ``(2, c)``, within which a predictor with kernels is held. Beyond them it has seen nothing.
        share, late_share: its weight in the forecast of a model, well before ``handover`` steps and well after.
    """

    block: int
    lags: int
    input_lags: int
    apart: bool
    weights: Tensor
    gain: Tensor
    centers: Tensor
    bounds: Tensor
    share: float = 1.0
    late_share: float = 1.0
    handover: float = 1.0

    @property
    def span(self) -> int:
        """The samples that a forecast starts from."""
        return self.block * max(self.lags, self.input_lags - 1)

    def share_at(self, leads: Tensor) -> Tensor:
        """Its weight ``leads`` steps ahead."""
        return self.share + (self.late_share - self.share) * lateness(leads, self.handover)

    def reach(self, steps: int) -> int:
        """The samples of the input that a forecast of ``steps`` steps can use."""
        return self.block * (-(-steps // self.block) + STENCIL // 2 * (self.block > 1))

    def forecast(self, values: Tensor, inputs: Tensor, steps: int) -> Tensor:
        """The ``steps`` samples ``(B, O, steps, c)`` after ``values`` ``(B, O, span, c)``.

        ``inputs`` ``(B, O, span + reach(steps), m)`` begin with the values.
        """
        past, driving = (x.unflatten(2, (-1, self.block)).mean(3) for x in (values, inputs))
        count = self.reach(steps) // self.block
        driving = driving[:, :, driving.shape[2] - count - self.input_lags + 1 :]
        coming = self._nodes(past[:, :, -self.lags :], driving, count)
        if self.block == 1:
            return coming
        # The running sum is known exactly at the edges of the blocks, so its differences keep every mean.
        nodes = torch.cat([past[:, :, -STENCIL // 2 :], coming], 2)
        edges = torch.arange(count - nodes.shape[2], count + 1, dtype=nodes.dtype, device=nodes.device) * self.block
        at = torch.arange(steps + 1, dtype=nodes.dtype, device=nodes.device)
        return interpolate(edges, pad(nodes.cumsum(2), (0, 0, 1, 0)) * self.block, at, STENCIL).diff(dim=2)

    def _nodes(self, past: Tensor, inputs: Tensor, count: int) -> Tensor:
        """``count`` nodes after ``past`` ``(B, O, lags, c)``, under ``inputs`` from the first that they depend on."""
        channels = 1 if self.apart else past.shape[3]
        x = past.permute(0, 3, 1, 2) if self.apart else past.flatten(2)[:, None]
        size = inputs.shape[3]
        seen = inputs.flatten(2)[:, None].unfold(3, self.input_lags * size, size) if size else None
        constant, own, driven, kernels = self.weights.tensor_split([1, 1 + x.shape[3], self._linear_terms], 2)
        pushes = constant[:, :, None] if seen is None else constant[:, :, None] + seen @ driven[:, :, None]
        if len(self.centers) or own.shape[3] > channels:
            found = self._stepped(x, seen, pushes, own, kernels, count * channels)
        else:
            found = _recurrence(x, pushes.expand(*x.shape[:3], count, -1).flatten(3), own)
        return found.permute(0, 2, 3, 1) if self.apart else found[:, 0].unflatten(2, (count, channels))

    @property
    def _linear_terms(self) -> int:
        return self.weights.shape[2] - len(self.centers)

    def _stepped(
        self, x: Tensor, seen: Tensor | None, pushes: Tensor, own: Tensor, kernels: Tensor, size: int
    ) -> Tensor:
        """The first ``size`` values after ``x``, one application of the weights after the other."""
        (members, groups, origins, width), each = x.shape, own.shape[3]
        x, count, found = x.flatten(0, 1), -(-size // each), []
        own, kernels = (
            _by_columns(weights.expand(members, groups, -1, -1).flatten(0, 1)) for weights in (own, kernels)
        )
        slopes, squares = (self.centers * self.gain * BITS).T, self.gain[:width, None].square() * (-BITS / 2)
        low, high = self.bounds.repeat(1, each)[:, :each]
        pushes = pushes.expand(members, groups, origins, count, -1).flatten(0, 1)
        for push, offset in zip(pushes.unbind(2), self._offsets(seen, slopes, width), strict=False):
            new = torch.baddbmm(push, x, own)
            if len(self.centers):
                rows = x.flatten(0, 1)
                exponents = torch.addmm(offset, rows, slopes[:width]).add_(torch.mm(rows.square(), squares))
                new = torch.baddbmm(new, exponents.exp2_().view(len(x), origins, -1), kernels).clamp(low, high)
            found.append(new)
            x = torch.cat([x, new], 2)[..., -width:]
        return torch.cat(found, 2)[..., :size].unflatten(0, (members, groups))

    def _offsets(self, seen: Tensor | None, slopes: Tensor, width: int) -> Iterator[Tensor]:
        """For each step, the part of the kernels' exponents that the ``width`` values before it have no share in."""
        constant = self.centers.square().sum(1) * (-BITS / 2)
        if seen is None or not len(constant):
            yield from repeat(constant)
            return
        rows = seen.flatten(0, 2).transpose(0, 1)
        for part in rows.split(max(1, PIECE_VALUES // (rows.shape[1] * len(constant)))):
            own = part.square() @ self.gain[width:, None].square()
            yield from (part @ slopes[width:]).add_(constant).sub_(own, alpha=BITS / 2)


def _by_columns(matrices: Tensor) -> Tensor:
    """The same ``(B, F, K)``, with each column in one run of memory, which halves the time of a narrow product."""
    return matrices.mT.clone(memory_format=torch.contiguous_format).mT


def lateness(leads: Tensor, handover: float) -> Tensor:
    """0 up to half of ``handover`` steps and 1 from twice as many on, in a straight line over their logarithm."""
    return ((leads.clamp_min(1e-9) / handover).log2() / 2 + 0.5).clamp(0, 1)


def _recurrence(x: Tensor, pushes: Tensor, weights: Tensor) -> Tensor:
    """The values after ``x`` ``(B, g, O, P)``, where each K are the P before them times ``weights``, plus ``pushes``.

    A stretch of new values solves one triangular system, given those before it.
    """
    width, each = weights.shape[2:]
    # Setting the system up takes time in proportion to its size, and each stretch takes a few operations.
    nodes = max(1, min(SOLVED_VALUES, pushes.shape[3], 4 * math.isqrt(pushes.shape[3])) // each)
    identity = torch.eye(each, dtype=x.dtype, device=x.device).expand(*weights.shape[:2], -1, -1)
    band = pad(torch.cat([-weights.mT, identity], 3), ((nodes - 1) * each,) * 2)
    rule = band.unfold(3, width + nodes * each, each).flip(3).permute(0, 1, 4, 3, 2).flatten(3)
    before, own, found = rule[:, :, :width], rule[:, :, width:], []
    for push in pad(pushes, (0, -pushes.shape[3] % (nodes * each))).split(nodes * each, 3):
        found.append(torch.linalg.solve_triangular(own, push - x @ before, upper=True, left=False))
        x = torch.cat([x, found[-1]], 3)[..., -width:]
    return torch.cat(found, 3)[..., : pushes.shape[3]]

"""A predictor with Gaussian kernels, by Nyström's method: the centres are some of the windows that it is fitted on."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.embedding import Embedding
from ...data.record import Record
from ...estimation.predictor import BITS, Predictor
from ...estimation.ridge import Ridge
from ...estimation.triangles import gram, lower_times
from .plan import Plan, Solver, joined

# On folds, and for the one fit that is kept. More of either only come closer to the same Gaussian process.
MOST_ROWS, MOST_FINAL_ROWS = 3000, 8000
CENTERS, FINAL_CENTERS = 256, 640
JITTER = 1e-9


@dataclass(frozen=True)
class KernelPlan(Plan):
    """The choices of a predictor with kernels.

    Attributes:
    width: of the kernels, relative to the spread of the windows.
    staged: whether the linear part is fitted first, and the kernels to what it leaves. Away from the data, that
        falls back on a sound linear predictor. Fitted together, they follow deterministic dynamics more closely.
    """

    width: float = 1.0
    staged: bool = False

    @property
    def kind(self) -> str:
        return f"Gaussian kernels of width {self.width:.2g}" + " beside a linear part" * self.staged

    def terms(self, channels: int, inputs: int) -> int:
        return super().terms(channels, inputs) + CENTERS

    def solver(self, records: list[Record]) -> Solver:
        like = records[0].longest
        channels, inputs = like.values.shape[1], like.inputs.shape[1]
        seen, predicted = self.columns(channels, inputs)
        rows, members = self._rows(records)
        x, y = rows[:, seen], rows[:, predicted]
        gain = x.var(0).sum().clamp_min(1e-300).rsqrt().expand(len(seen))
        scaled = x * (gain / self.width)
        earliest = torch.tensor(np.flatnonzero(members[0]), device=rows.device)
        centers = _spread_out(scaled[earliest], CENTERS if len(records) > 1 else FINAL_CENTERS)
        own = _exponents(centers, centers).exp2_()
        root = torch.linalg.cholesky_ex(own + JITTER * len(own) * torch.diag(own.diagonal())).L
        whitener = torch.linalg.solve_triangular(root, torch.diag(own.new_ones(len(own))), upper=False)
        white = lower_times(whitener, _exponents(centers, scaled).exp2_())
        table = torch.cat([x.new_ones(1, len(x)), x.T, *white, y.T])
        moments, size = _moments(table, members)[:, None], 1 + len(seen)
        first = moments.new_zeros(len(records), 1, size + len(centers), len(predicted))
        if self.staged:
            plain = torch.tensor([*range(size), *range(size + len(centers), len(table))], device=table.device)
            first[:, :, :size] = Ridge(moments.index_select(2, plain).index_select(3, plain), gain).solved()
            _take_out(moments, first[:, :, :size])
        ridge = Ridge(moments, pad(gain * (JITTER if self.staged else 1.0), (0, len(centers)), value=1.0))
        low, high = y.view(-1, channels).aminmax(dim=0)
        bounds = torch.stack([low - (high - low) / 2, high + (high - low) / 2])

        def solved(boost: float) -> Predictor:
            linear, whitened = (first + ridge.solved(boost)).tensor_split([1 + len(seen)], 2)
            weights = torch.cat([linear, whitener.T @ whitened], 2)
            return Predictor(self.block, self.lags, self.input_lags, False, weights, gain / self.width, centers, bounds)

        return solved

    def _rows(self, records: list[Record]) -> tuple[Tensor, np.ndarray]:
        """Windows ``(rows, taps·(c + m))`` from all ``records``, and booleans ``(records, rows)``: who may see each."""
        ends = [{part.trajectory: part.end for part in record.segments} for record in records]
        longest = {(part.trajectory, part.offset): part for record in records for part in joined(record)}
        parts = [part for part in longest.values() if len(part) >= self.taps * self.block]
        total = sum(len(part) - self.taps * self.block + 1 for part in parts)
        stride = -(-total // (MOST_ROWS if len(records) > 1 else MOST_FINAL_ROWS))
        stride = max(stride, self.block // 2) | 1
        windows, members = [], []
        for part in parts:
            samples = torch.cat([part.values, part.inputs], 1)
            windows.append(Embedding(self.taps, self.block).stack(samples)[::stride].flatten(1))
            last = np.arange(part.offset + self.taps * self.block, part.end + 1, stride)
            members.append(last <= np.array([end.get(part.trajectory, 0) for end in ends])[:, None])
        return torch.cat(windows), np.concatenate(members, 1)


def _moments(table: Tensor, members: np.ndarray) -> Tensor:
    """For each row of ``members``, the Gram matrix of its columns of ``table``. Each column is multiplied once."""
    firsts = np.flatnonzero(np.diff(members, prepend=~members[:, :1]).any(0))
    runs: dict[tuple[bool, ...], list[Tensor]] = {}
    for first, run in zip(firsts, table.tensor_split(firsts[1:].tolist(), 1), strict=True):
        runs.setdefault(tuple(members[:, first].tolist()), []).append(run)
    grams = torch.stack([gram(torch.cat(parts, 1) if len(parts) > 1 else parts[0]) for parts in runs.values()])
    return torch.tensordot(grams.new_tensor(list(runs)).T, grams, 1)


def _take_out(moments: Tensor, weights: Tensor) -> None:
    """Replace the targets in ``moments`` by what ``weights`` of the first features leave of them."""
    size = weights.shape[-2]
    targets = weights.shape[-1]
    across = moments[..., -targets:] - moments[..., :size] @ weights
    own = across[..., -targets:, :] - weights.mT @ across[..., :size, :]
    moments[..., -targets:] = across
    moments[..., -targets:, :] = across.mT
    moments[..., -targets:, -targets:] = own


def _exponents(x: Tensor, centers: Tensor) -> Tensor:
    """−½‖x − center‖² in bits, ``(len(x), len(centers))``. The squares are two more coordinates."""
    own, theirs = (points.square().sum(1, keepdim=True) / -2 for points in (x, centers))
    return (
        BITS * torch.cat([x, own, torch.ones_like(own)], 1) @ torch.cat([centers, torch.ones_like(theirs), theirs], 1).T
    )


def _spread_out(x: Tensor, count: int) -> Tensor:
    """``count`` of the rows of ``x``, more of them where these are sparse: rare states need kernels too."""
    if len(x) <= count:
        return x
    nearness = _exponents(x, x[:: -(-len(x) // count) | 1])
    # The nearest may be the row itself.
    second = nearness.scatter_(1, nearness.max(1, keepdim=True).indices, -torch.inf).amax(1)
    chances = (-second).clamp_min(1e-300).cumsum(0)
    marks = (torch.arange(count, device=x.device) + 0.5) * chances[-1] / count
    return x[torch.searchsorted(chances, marks).clamp_max(len(x) - 1).unique()]

"""A predictor with Gaussian kernels, by Nyström's method: the centres are some of the windows that it is fitted on."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.embedding import Embedding
from ...data.record import Record
from ...estimation.predictor import Predictor
from ...estimation.ridge import Ridge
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
        scaled = x * gain / self.width
        centers = _spread_out(scaled[members[0]], CENTERS if len(records) > 1 else FINAL_CENTERS)
        own = _kernels(centers, centers)
        root = torch.linalg.cholesky_ex(own + JITTER * len(own) * torch.diag(own.diagonal())).L
        white = torch.linalg.solve_triangular(root.mT, _kernels(scaled, centers), upper=True, left=False)
        table = pad(torch.cat([x, white, y], 1), (1, 0), value=1.0)
        common = members.all(0)
        shared = table[common].T @ table[common]
        moments = torch.stack([shared + (part := table[own & ~common]).T @ part for own in members])
        moments, size = moments[:, None], 1 + len(seen)
        first = moments.new_zeros(len(records), 1, size + len(centers), len(predicted))
        if self.staged:
            plain = [*range(size), *range(size + len(centers), moments.shape[-1])]
            first[:, :, :size] = Ridge(moments[..., plain, :][..., plain], gain).solved()
            moments = _of_residuals(moments, first)
        ridge = Ridge(moments, pad(gain * (JITTER if self.staged else 1.0), (0, len(centers)), value=1.0))
        low, high = y.view(-1, channels).aminmax(dim=0)
        bounds = torch.stack([low - (high - low) / 2, high + (high - low) / 2])

        def solved(boost: float) -> Predictor:
            linear, whitened = (first + ridge.solved(boost)).tensor_split([1 + len(seen)], 2)
            weights = torch.cat([linear, torch.linalg.solve_triangular(root.mT, whitened, upper=True)], 2)
            return Predictor(self.block, self.lags, self.input_lags, False, weights, gain / self.width, centers, bounds)

        return solved

    def _rows(self, records: list[Record]) -> tuple[Tensor, Tensor]:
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
            last = torch.arange(part.offset + self.taps * self.block, part.end + 1, stride, device=samples.device)
            members.append(last <= last.new_tensor([end.get(part.trajectory, 0) for end in ends])[:, None])
        return torch.cat(windows), torch.cat(members, 1)


def _of_residuals(moments: Tensor, weights: Tensor) -> Tensor:
    """``moments`` with the targets replaced by what ``weights`` leave of them."""
    size = weights.shape[-2]
    moments = torch.cat([moments[..., :size], moments[..., size:] - moments[..., :size] @ weights], -1)
    return torch.cat([moments[..., :size, :], moments[..., size:, :] - weights.mT @ moments[..., :size, :]], -2)


def _kernels(x: Tensor, centers: Tensor) -> Tensor:
    return torch.exp(x @ centers.T - (x.square().sum(1, keepdim=True) + centers.square().sum(1)) / 2)


def _spread_out(x: Tensor, count: int) -> Tensor:
    """``count`` of the rows of ``x``, more of them where these are sparse: rare states need kernels too."""
    if len(x) <= count:
        return x
    some = x[:: -(-len(x) // count) | 1]
    distances = torch.cdist(x, some).topk(2, largest=False).values[:, 1]
    chances = (distances.square() + 1e-300).cumsum(0)
    marks = (torch.arange(count, device=x.device) + 0.5) * chances[-1] / count
    return x[torch.searchsorted(chances, marks).clamp_max(len(x) - 1).unique()]

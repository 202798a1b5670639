"""Forecasts of held-out samples, from the same origins for any model. The error is defined as in ``fit``."""

import math
import warnings
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..data.checks import FitWarning
from ..data.record import Record, Segment
from ..forecasters.fitted import ErrorProfile
from ..model.model import KoopmanModel

ORIGINS, MOST_STEPS, MOST_HISTORY = 16, 512, 2048
# The forecasts and their targets are held whole.
MOST_VALUES = 1 << 23
# Errors are taken up to these shares of the horizon: a chaotic or a noisy system shows its skill only early.
SHARES = (1 / 64, 1 / 16, 1 / 4, 1.0)
# The parts of one record that count as independent, and the confidence with which two forecasts are told apart.
BLOCKS, CONFIDENCE = 4, 0.95


@dataclass(frozen=True)
class HeldOut:
    """Each case is a segment, and how many of its samples a forecast of ``steps`` more may start from.

    It may also start from ``earlier``, if that ends where its segment begins. ``weights`` ``(d,)`` make the channels'
    squared errors comparable. Squares are ``(cases, steps)``.
    """

    cases: list[tuple[Segment, int]]
    steps: int
    dt: float
    weights: Tensor
    earlier: Segment | None

    @classmethod
    def of(
        cls, record: Record, earlier: Segment | None, span: int, scale: Tensor, horizon: float | None
    ) -> "HeldOut | None":
        """Origins all over ``record``, with ``span`` samples or more behind each. None if it is too short.

        If ``record`` is the end of one trajectory, forecasts may start from the segment ``earlier`` than it.
        """
        segments = [(part, max(span, len(part) // 4)) for part in record.segments]
        if earlier is not None and earlier.end == record.segments[0].offset and len(earlier) >= span:
            segments[0] = record.segments[0], 0
        else:
            earlier = None
        wanted = MOST_STEPS if horizon is None else max(1, round(horizon / record.dt))
        steps = min(wanted, len(record.longest) // 2, max(len(part) - least for part, least in segments))
        if steps < 1:
            return None
        segments = [(part, least) for part, least in segments if len(part) >= least + steps]
        most = min(ORIGINS, max(BLOCKS, MOST_VALUES // (steps * len(scale))))
        segments = segments[:: -(-len(segments) // most)]
        count = most // len(segments)
        cases = [
            (part, known)
            for part, least in segments
            for known in sorted({least + (len(part) - steps - least) * k // max(count - 1, 1) for k in range(count)})
        ]
        return cls(cases, steps, record.dt, scale.cpu().double() ** -2, earlier)

    @property
    def history(self) -> int:
        """The fewest samples that a forecast starts from."""
        return min(len(self._past(*case, MOST_HISTORY)) for case in self.cases)

    def _past(self, part: Segment, known: int, most: int) -> Segment:
        """At ``most`` so many samples up to the origin of a case. Only those are copied, as a segment may be huge."""
        first = part.offset + known - most
        own = part.cut(first, part.offset + known)
        if known >= most or self.earlier is None or self.earlier.end != part.offset:
            return own
        before = self.earlier.cut(first, part.offset)
        return Segment(torch.cat([before.values, own.values]), torch.cat([before.inputs, own.inputs]))

    @property
    def truth(self) -> Tensor:
        """``(cases, steps, d)``."""
        return torch.stack([part.values[known : known + self.steps] for part, known in self.cases]).cpu().double()

    @property
    def reaches(self) -> list[int]:
        """The steps within each of ``SHARES``."""
        return [max(1, int(share * self.steps)) for share in SHARES]

    @torch.no_grad()
    def forecasts(self, model: KoopmanModel) -> Tensor:
        """``(cases, steps, d)``, under the true inputs."""
        view, found = model._in_channels(), []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # A forecast that diverges shows in the error.
            for part, known in self.cases:
                past, ahead = self._past(part, known, max(MOST_HISTORY, model.delays + 1)), slice(known, None)
                u, past_u = (part.inputs[ahead][: self.steps], past.inputs) if model.input_names else (None, None)
                times = self.dt * (len(past) + torch.arange(self.steps, dtype=torch.float64, device="cpu"))
                found.append(view.forecast(times, u=u, history=past.values, history_u=past_u).cpu().double())
        return torch.stack(found)

    def squares(self, forecasts: Tensor) -> np.ndarray:
        """Those of ``forecasts``, in units of the spread of the truth. They are capped, so that they stay finite."""
        truth = self.truth
        # One step has no spread of its own.
        level = truth.mean(1 if self.steps > 1 else (0, 1), keepdim=True)
        spread = ((truth - level).square() @ self.weights).mean().clamp_min(1e-300)
        return ((forecasts - truth).square() @ self.weights / spread).nan_to_num(math.inf).clamp_max(1e12).numpy()

    def naive_squares(self, mean: Tensor) -> list[np.ndarray]:
        """Those of the ``mean`` ``(d,)`` of the training data, of each case's past mean, and of its last value."""
        pasts = [self._past(*case, MOST_HISTORY).values.cpu().double() for case in self.cases]
        means, lasts = torch.stack([past.mean(0) for past in pasts]), torch.stack([past[-1] for past in pasts])
        return [self.squares(guess[..., None, :]) for guess in (mean.cpu().double(), means, lasts)]

    @property
    def is_one_record(self) -> bool:
        """Whether the cases share so few segments that they are not independent."""
        return len({id(part) for part, _ in self.cases}) < BLOCKS

    def is_clearly_less(self, squares: np.ndarray, others: np.ndarray) -> bool:
        """A paired t-test of two forecasts' log errors, over segments, or over blocks of time if those are few."""
        numbers = {id(part): number for number, (part, _) in enumerate(self.cases)}
        groups = np.array([[numbers[id(part)]] * squares.shape[1] for part, _ in self.cases])
        if self.is_one_record:
            times = np.array([known for _, known in self.cases])[:, None] + np.arange(squares.shape[1])
            groups = groups * BLOCKS + (times - times.min()) * BLOCKS // (np.ptp(times) + 1)
        ours, theirs = (np.bincount(groups.ravel(), each.ravel())[np.unique(groups)] for each in (squares, others))
        gains = np.log(theirs + 1e-300) - np.log(ours + 1e-300)
        if len(gains) < 2 or squares.sum() >= others.sum():
            return False
        return bool(gains.mean() * len(gains) ** 0.5 > stats.t.ppf(CONFIDENCE, len(gains) - 1) * gains.std(ddof=1))

    def profile(self, model: KoopmanModel, forecasts: Tensor) -> ErrorProfile:
        """The errors of the working channels of ``model``, in a few bins of lead time."""
        channels, truth = model._fitted.channels, self.truth
        bound = 10 * channels.scale.cpu()
        misses = (forecasts - truth).nan_to_num(math.inf).clamp(-bound, bound)
        errors = (channels.encode(truth + misses) - channels.encode(truth)).square().mean(0)
        leads = self.dt * torch.arange(1, self.steps + 1, dtype=errors.dtype, device=errors.device)
        edges = sorted({round(self.steps * share) for share in (0, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1)})
        bins = [slice(low, high) for low, high in pairwise(edges)]
        by_bin = torch.stack([errors[part].mean(0) for part in bins])
        return ErrorProfile(torch.stack([leads[part].mean() for part in bins]), by_bin.cummax(0).values)

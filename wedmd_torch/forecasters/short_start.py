"""A start from fewer samples than a window holds.

The samples that are missing are regressed on those at hand, over the windows of the fitted record. A linear model
then gives its best forecast from what is known, and an exact one where that determines its state.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.record import Record, Segment, bridged
from ..estimation.ridge import likeliest_ridge
from .base import Request
from .fitted import Fitted
from .forcing import GivenInputs, as_batch

MOST_ROWS, MOST_VALUES, MOST_KNOWN = 4096, 1 << 24, 512
DRAWS = 12
# A state of more coordinates than this is mostly lags or weak modes, which the regression can stand in for.
MOST_ORDER = 12


def least_samples(fitted: Fitted) -> int:
    """The samples that a forecast needs: a window, or more values than the order of the model."""
    lift, channels = fitted.lift, fitted.channels.size
    if not fitted.settings.forecaster.needs_window:
        return 1
    return min(lift.span, min(lift.embedding.size(channels), MOST_ORDER) // channels + 1)


@dataclass(frozen=True)
class Window:
    """The last samples ``([O,] span, c + m)`` of a request, and ``draws`` ``(·, span, c + m)`` of their error."""

    samples: Tensor
    draws: Tensor

    @classmethod
    def of(cls, segments: list[Segment], span: int, record: Record) -> "Window":
        """The ``span`` steps up to the end of ``segments``. What those lack is estimated from ``record``."""
        start = segments[-1].end - span
        parts = [part.cut(start, part.end) for part in segments if part.end > start]
        given = torch.cat([torch.cat([part.values, part.inputs], -1) for part in parts], -2).double()
        if given.shape[-2] == span:
            return cls(given, given.new_zeros(0, *given.shape[-2:]))
        steps = torch.arange(span, device=given.device)
        known = torch.cat([steps[part.offset - start : part.end - start] for part in parts])
        missing = steps[~torch.isin(steps, known)]
        distances = (known[:, None] - missing).abs().amin(1)
        used = distances.argsort(stable=True)[: max(1, MOST_KNOWN // given.shape[-1])]
        windows = _windows(record, span)
        mean = windows.mean(0)
        x, rest = ((windows - mean)[:, index].flatten(1) for index in (known[used], missing))
        some, gram = rest[:, :: max(1, rest.shape[1] // 64)], x.T @ x
        ridge = likeliest_ridge(gram, x.T @ some, some.square().sum(0), x.new_full((), len(x)))
        draws = x[:: max(1, len(x) // DRAWS)][:DRAWS]
        fresh = (given[..., used, :] - mean[known[used]]).reshape(-1, x.shape[1])
        gram.diagonal().add_(ridge)
        found = torch.linalg.solve(gram, torch.cat([fresh, draws]).T).T @ x.T @ rest
        filled, fitted = found.unflatten(1, (len(missing), -1)).tensor_split([len(fresh)])
        errors = rest[:: max(1, len(x) // DRAWS)][:DRAWS].view_as(fitted) - fitted.detach()
        samples = mean.expand(len(fresh), -1, -1).index_add(1, missing, filled).index_copy(1, known, as_batch(given))
        draws = errors.new_zeros(len(errors), *mean.shape).index_copy(1, missing, errors)
        return cls(samples.reshape(*given.shape[:-2], *mean.shape), draws)

    def request(self, original: Request, span: int) -> Request:
        """``original``, started from the last ``span`` of these samples. Its clock moves, to keep steps above 0."""
        last, given = original.segments[-1], original.given
        shift = span - last.end
        values, inputs = self.samples[..., -span:, :].tensor_split([last.values.shape[-1]], -1)
        given = given and GivenInputs(given.positions + shift, given.values)
        segment = replace(last, values=values, inputs=inputs, offset=0)
        return Request([segment], original.positions + shift, given, original.mean)


def _windows(record: Record, span: int) -> Tensor:
    """Windows ``(rows, span, c + m)``, spread over ``record``."""
    parts = [bridged(parts) for parts in record.trajectories() if parts]
    longest = max(map(len, parts))
    series = [torch.cat([part.values, part.inputs], 1) for part in parts if len(part) >= min(span, longest)]
    rows = min(MOST_ROWS, max(64, MOST_VALUES // (span * series[0].shape[1])))
    stride = sum(len(x) - span + 1 for x in series) // rows | 1
    # A model keeps only the end of a very long record, which may be less than a window.
    series = [pad(x, (0, 0, max(0, span - len(x)), 0)) for x in series]
    return torch.cat([x.unfold(0, span, max(stride, 1)).mT for x in series])

"""The states and inputs of a record as plain arrays, from which steps are cut."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch

from ...data.record import Record
from ...estimation.lift import Lift
from ...forecasters.forcing import STEP_ANGLE
from ...weak import Windows
from .steps import Steps
from .terms import Terms

# Blocks and steps allow for this many times the mean pace, and a change is no noise beyond as many of its deviations.
PEAK_PACE = CLEAR_CHANGE = 4.0
STENCIL = 6
MOST_DRIVEN_STRIDE = 4


def spread_over(record: Record, samples: int, least: int) -> Record:
    """About ``samples`` samples, in stretches of ``least`` or more from all over ``record``."""
    segments = [segment for segment in record.segments if len(segment) >= least] or [record.longest]
    if record.samples > samples:
        length = max(least, samples // 16)
        parts = [s.cut(start, start + length) for s in segments for start in range(s.offset, s.end - least + 1, length)]
        segments = parts[:: math.ceil(sum(map(len, parts)) / samples)] if parts else segments
    return Record(segments, record.dt, record.starts, record.interpolated)


@dataclass(frozen=True)
class Excerpt:
    """States ``z`` ``(T, n)`` and input terms ``w`` ``(T, m)`` of segments with these ``lengths``, end to end."""

    z: np.ndarray
    w: np.ndarray
    lengths: np.ndarray
    windows: Windows

    @classmethod
    def of(cls, record: Record, lift: Lift, windows: Windows) -> "Excerpt":
        """All of ``record``."""
        signals = [lift.of(segment) for segment in record.segments if len(segment) >= lift.span]
        z, w = (torch.cat([signal[part] for signal in signals]).cpu().numpy() for part in (1, 2))
        return cls(z, w, np.array([len(signal.z) for signal in signals]), windows)

    @cached_property
    def before(self) -> np.ndarray:
        """``(T,)``: how many samples of its segment precede each."""
        return np.asarray(np.arange(len(self.z)) - np.repeat(self.lengths.cumsum() - self.lengths, self.lengths))

    @cached_property
    def after(self) -> np.ndarray:
        """``(T,)``: how many follow it."""
        return np.asarray(np.repeat(self.lengths, self.lengths) - 1 - self.before)

    @cached_property
    def scale(self) -> np.ndarray:
        """``(n,)``, the spread of the states."""
        return np.asarray(self.z.std(0) + 1e-150)

    @cached_property
    def roughness(self) -> np.ndarray:
        """``(n, n)``: the covariance of white noise that would explain the high differences. It is a ceiling."""
        order = int(max(1, min(10, self.lengths.max() // 4)))
        rows = np.diff(self.z, order, axis=0)[self.after[:-order] >= order]
        return np.asarray(rows.T @ rows / (len(rows) * math.comb(2 * order, order)))

    def pace(self, terms: Terms, drift: np.ndarray) -> float:
        """The radians that the states turn in a sampling step, with regard to bursts that the mean does not show."""
        some = slice(None, None, max(1, len(self.z) // 1024) | 1)
        speeds = np.abs(drift.T @ terms(np.column_stack([self.z[some], self.w[some]]).T)).T * self.windows.dt
        heads = np.flatnonzero((self.before == 0) & (self.after > 0))
        starts = np.abs(self.z[heads + 1] - self.z[heads]) - CLEAR_CHANGE * np.sqrt(2 * self.roughness.diagonal())
        paces = np.maximum(np.sqrt(np.square(speeds).mean(0)), starts.max(0) / PEAK_PACE) / self.scale
        return float(np.clip(np.nan_to_num(paces.max()), 1 / self.lengths.max(), math.pi))

    def stride(self, terms: Terms, drift: np.ndarray) -> int:
        """The samples in a step of a fraction of a radian. An input within it is followed sample by sample."""
        if self.windows.is_discrete:
            return 1
        most = MOST_DRIVEN_STRIDE if self.w.shape[1] else math.inf
        return int(max(1, min(STEP_ANGLE / self.pace(terms, drift), self.lengths.max() / 8, most)))

    def steps(self, starts: np.ndarray, samples: int, shift: float = 0.0) -> Steps:
        """Steps over that many ``samples``, which begin ``shift`` after the samples ``starts``."""
        if self.w.shape[1] == 0:
            return Steps(self.windows.dt, samples, None)
        windows, w = self.windows, np.ascontiguousarray(self.w.T)
        points = 1 if windows.is_stepped else 2 if windows.hold == "linear" else STENCIL
        before, after = self.before[starts], self.after[starts]

        @lru_cache(maxsize=2)
        def around(sample: int) -> tuple[np.ndarray, np.ndarray]:
            first = np.maximum(np.minimum(sample - (points - 1) // 2, after - points + 1), -before)
            return first, w[:, starts + np.minimum(first + np.arange(points)[:, None], after)]

        def inputs(at: float, within: float) -> np.ndarray:
            first, values = around(math.floor(shift + (within if points == 1 else at)))
            if points == 1:
                return values[:, 0]
            powers = np.vander(shift + at - first - (points - 1) / 2, points)
            return np.asarray(np.einsum("mpk,kp->mk", values, powers @ _lagrange(points)))

        return Steps(windows.dt, samples, inputs)


@lru_cache
def _lagrange(points: int) -> np.ndarray:
    """From the powers of a position, counted from the middle of that many ``points``, to their weights."""
    return np.linalg.inv(np.vander(np.arange(points) - (points - 1) / 2))

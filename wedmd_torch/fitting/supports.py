"""Rules for the support of the test functions."""

import math

from ..data.record import Record
from ..estimation.factors import factorise
from ..estimation.lift import Lift
from ..estimation.operator import estimate
from ..spectra.spectrum import Spectrum, mode_errors
from ..weak import Windows, corner_half_width
from ..weak.windows import MIN_HALF_WIDTH
from .diagnosis.timescales import LONGEST, Timescales

# From this half-width on, the quadrature error is below 1e-9.
EXACT_HALF_WIDTH = 10
# The paper's search: the corner rule's half-width times these.
PAPER_FACTORS = [2 ** (k / 2) for k in range(-4, 5)]


def corner(record: Record, tau: float) -> int:
    """The corner rule's half-width, on the longest segment."""
    return corner_half_width(record.longest.values[-32 * LONGEST :].double(), tau)


def least_mode_error(record: Record, lift: Lift, options: list[Windows], tolerance: float) -> Windows:
    """The paper's rule: of ``options``, the windows whose worst mode has the least error."""

    def worst(windows: Windows) -> float:
        factor = factorise(lift, windows, record.segments)
        if factor is None:
            return math.inf
        operator = estimate(factor, windows, tolerance).trimmed()
        errors = mode_errors(Spectrum.of(operator.generator, windows), operator, lift, record)
        return float(errors.amax()) if len(errors) else math.inf

    return min(options, key=worst)


def paper_half_widths(record: Record, tau: float) -> list[int]:
    """The half-widths among which the paper's rule chooses."""
    seed, widest = corner(record, tau), max(MIN_HALF_WIDTH, len(record.longest) // 6)
    return sorted({min(widest, max(MIN_HALF_WIDTH, round(seed * factor))) for factor in PAPER_FACTORS})


def half_widths_to_try(record: Record, scales: Timescales, tau: float, samples: int) -> list[int]:
    """A few half-widths for the channels themselves, the likeliest first; training has ``samples`` in a row."""
    period = math.sqrt(scales.slow * scales.fast)
    wanted = [period / 8, period / 24, period / 3.5, corner(record, tau)]
    chosen: list[int] = []
    for half_width in (bounded(width, period, samples) for width in wanted):
        if all(abs(math.log(half_width / other)) > 0.4 for other in chosen):
            chosen.append(half_width)
    return chosen


def half_width_for(record: Record, lift: Lift, samples: int) -> int:
    """A half-width that passes the fastest delay coordinate. Their noise is already averaged."""
    z = lift.of(record.longest).z[-LONGEST:]
    pace = float((z.diff(dim=0).std(0) / z.std(0)).nan_to_num(0.0).amax()) if len(z) > 2 else 1.0
    period = 2 * math.pi / max(pace, 1e-6)
    return bounded(period / 3, period, samples - lift.span + 1)


def bounded(half_width: float, period: float, samples: int) -> int:
    """Wide enough to integrate well, as far as the ``period`` and the number of ``samples`` allow."""
    least = min(EXACT_HALF_WIDTH, max(6, round(1.2 * period)))
    return max(MIN_HALF_WIDTH, min(max(round(half_width), least), samples // 6))

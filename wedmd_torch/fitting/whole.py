"""The fit of the whole record by the candidate that was chosen."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..data.arguments import Excerpt, Parsed
from ..data.record import Segment
from ..estimation.factors import factorise
from ..estimation.regression import RANK_TOLERANCE
from ..forecasters.fitted import Fitted
from . import verdict
from .candidate import Candidate
from .diagnosis.pilot import Units
from .finish import account, finish, retained


def whole_fit(candidate: Candidate, data: Parsed, units: Units) -> tuple[Fitted, dict[str, Any]]:
    """The fit and its summary. The record is read a piece at a time."""
    groups: Iterable[list[Segment]] = [data.record.segments]
    factor, truncated = None, False
    if isinstance(data, Excerpt):
        groups, truncated = data.groups(), data.truncated
        candidate = replace(candidate, lift=replace(candidate.lift, decodes_delays=data.decodes_delays))
    record, lift, windows = data.record, candidate.lift, candidate.windows
    for segments in groups:
        factor = factorise(lift, windows, segments, units.encode, factor)
    if factor is None:
        subject = "the record" if len(record.segments) == 1 else "the longest unbroken stretch"
        raise ValueError(
            windows.too_short(len(record.longest) - lift.span + 1, subject + " less its delays" * (lift.span > 1))
        )
    kept = retained(record, units, lift.span)
    truncated = truncated or kept.samples < record.samples
    fitted = finish(candidate, factor, kept, units, truncated, RANK_TOLERANCE[data.dtype], start=candidate.start)
    summary = account(fitted, candidate)
    verdict.on_short_segments(summary, record, windows.width + lift.span - 1)
    return fitted, summary

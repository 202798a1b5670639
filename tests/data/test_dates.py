"""Dates of any age and span give the seconds that Python's own calendar gives."""

from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
import torch

import wedmd_torch as wk
from wedmd_torch.data.arguments import as_times, parse
from wedmd_torch.data.dates import as_dates

DAYS = [datetime(900, 1, 1) + timedelta(days=20_000 * n) for n in range(40)]  # Until the year 3035.
FORMS = {
    "datetimes": DAYS,
    "dates": [day.date() for day in DAYS],
    "zoned datetimes": [day.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=5))) for day in DAYS],
    "objects": np.array(DAYS, object),
    "days": np.array(DAYS, "M8[D]"),
    "scalars": list(np.array(DAYS, "M8[D]")),
    "index in seconds": pd.DatetimeIndex(np.array(DAYS, "M8[s]")),
    "zoned series": pd.Series(np.array(DAYS, "M8[ms]")).dt.tz_localize("UTC"),
    "timestamps": [pd.Timestamp(day) for day in DAYS],
    "periods": pd.PeriodIndex([pd.Period(year=d.year, month=d.month, day=d.day, freq="D") for d in DAYS]),
}


@pytest.mark.parametrize("form", FORMS)
def test_dates_over_two_millennia_keep_their_step_and_their_epoch(form):
    parsed = parse(np.cos(np.arange(40)), None, FORMS[form], None)
    assert parsed.record.dt == 20_000 * 86400
    assert parsed.epoch == (date(900, 1, 1) - date(1970, 1, 1)).days * 86400 * 10**9


def test_seconds_turn_back_into_their_dates():
    epoch = (date(900, 1, 1) - date(1970, 1, 1)).days * 86400 * 10**9
    assert as_dates(20_000 * 86400.0 * np.arange(40), epoch).tolist() == DAYS
    assert as_dates(np.array([-0.25]), 7)[0] == np.datetime64("1969-12-31T23:59:59.750000007")


def test_durations_of_centuries_do_not_overflow():
    for spans in (np.array([0, 400 * 365], "m8[D]"), [timedelta(0), timedelta(days=400 * 365)]):
        assert as_times("t", spans, None).tolist() == [0, 400 * 365 * 86400]


def test_nanoseconds_are_kept_and_do_not_spoil_an_early_date_beside_them():
    late = np.datetime64("2024-01-01T00:00:00.000000007")
    epoch = int(late.astype(np.int64))
    assert as_times("t", [late, late + 5], epoch).tolist() == [0, 5e-9]
    early = as_times("t", [np.datetime64("1524-01-01"), late], epoch)[0]
    assert early == pytest.approx((date(1524, 1, 1) - date(2024, 1, 1)).total_seconds(), abs=1e-3)


def test_a_missing_date_is_named():
    with pytest.raises(ValueError, match="NaN or inf at position 0"):
        parse(np.arange(3.0), None, np.array(["NaT", "2020", "2021"], "M8[D]"), None)


@pytest.mark.parametrize("first", [1200, 1700, 2300])
def test_a_record_of_three_centuries_is_forecast_after_saving(first, tmp_path):
    dates = (np.datetime64(str(first)) + np.arange(305)).astype("M8[s]")
    dates = pd.DatetimeIndex(dates).as_unit("ns") if first == 1700 else pd.DatetimeIndex(dates)
    y = np.sin(2 * np.pi * np.arange(305) / 11)
    wk.fit(pd.Series(y[:300], dates[:300])).save(tmp_path / "model.safetensors")
    forecast = wk.load(tmp_path / "model.safetensors").forecast(dates[300:])
    torch.testing.assert_close(forecast.ravel(), torch.tensor(y[300:]), atol=0.02, rtol=0)

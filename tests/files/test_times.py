"""Finding the time column, reading dates, and turning times back into dates."""

import numpy as np
import pandas as pd
import pytest

from wedmd_torch.files import Clock

SIGNAL = np.round(np.cos(np.arange(40)), 3)


def table(heading, cells):
    return f"{heading};x\n" + "".join(f"{cell};{x}\n" for cell, x in zip(cells, SIGNAL, strict=False))


def dates_of(recording):
    return recording.clock.stamps(recording.times[0])


@pytest.mark.parametrize(
    ("heading", "form"),
    [
        ("when", "%Y-%m-%dT%H:%M:%S"),
        ("when", "%Y-%m-%d %H:%M:%S.%fZ"),
        ("when", "%d.%m.%Y %H:%M"),
        ("when", "%d/%m/%Y %H:%M"),
        ("when", "%d/%m/%y %H:%M"),
        ("when", "%m/%d/%Y %I:%M:%S %p"),
        ("when", "%d-%b-%Y %H:%M:%S"),
        ("when", "%B %d, %Y %H:%M"),
        ("when", "%a %b %d %H:%M:%S %Y"),
        ("when", "%Y%m%dT%H%M%S"),
        ("date", "%Y%m%d%H%M"),
        ("Date;Time (GMT)", "%Y/%m/%d;%H:%M"),
        ("Uhrzeit;Datum", "%H:%M:%S;%d.%m.%Y"),
        ("date;hour", "%Y-%m-%d;%H"),
        ("year;month;day;hour", "%Y;%m;%d;%H"),
    ],
)
def test_dates_are_read_in_their_usual_forms(read, heading, form):
    dates = pd.date_range("2023-01-25", periods=40, freq="6h")
    recording = read(table(heading, dates.strftime(form)))
    assert (recording.names, recording.clock.unit) == (["x"], "h")
    np.testing.assert_array_equal(recording.times[0], 6.0 * np.arange(40))
    np.testing.assert_array_equal(dates_of(recording), dates.to_numpy())


def test_a_date_and_time_between_spaces_share_one_heading(read):
    dates = pd.date_range("2023-01-25", periods=40, freq="6h")
    recording = read(table("time", dates).replace(";", " "))
    assert recording.names == ["x"]
    np.testing.assert_array_equal(dates_of(recording), dates.to_numpy())


def test_day_or_month_first_is_never_guessed(read):
    content = table("date", [f"01/{n:02}/2024" for n in range(1, 13)])
    with pytest.raises(ValueError, match=r"line 2.*--date-order dmy or --date-order mdy"):
        read(content)
    assert read(content, date_order="dmy").clock.unit == "month"
    assert read(content, date_order="mdy").clock.unit == "d"


def test_a_two_digit_year_first_is_not_mistaken_for_a_day(read):
    with pytest.raises(ValueError, match="--date-order ymd"):
        read(table("date", pd.date_range("2019-08-15", periods=9).strftime("%y-%m-%d")))


def test_two_digit_years_run_on_through_the_century(read):
    dates = pd.date_range("1965-01-01", periods=40, freq="YS")
    np.testing.assert_array_equal(dates_of(read(table("date", dates.strftime("%d-%b-%y")))), dates.to_numpy())


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["2023-02-27", "2023-02-28", "2023-02-30"], "line 4.*not a date"),
        (["Jan 20", "Jan 21", "Jan 22"], "lacks a year"),
        (["morning", "noon", "night"], "looks like the time.*--dt"),
        ([0, 1, 1, 2], "repeats.*line 4.*--sort-times"),
        ([0, 1, 2, 3, 0.5, 1.5], "goes back from 3.0 to 0.5 in line 6.*--trajectory"),
    ],
)
def test_bad_times_are_refused_with_the_cause(read, cells, cause):
    with pytest.raises(ValueError, match=cause):
        read(table("time", cells))


def test_sort_times_orders_the_rows_and_averages_repeats(read):
    recording = read("t,x\n0,1\n2,5\n1,2\n2,7\n3,0\n", sort_times=True)
    assert (recording.times[0].tolist(), recording.values[0].ravel().tolist()) == ([0, 1, 2, 3], [1, 2, 6, 0])


@pytest.mark.parametrize(
    ("frequency", "form", "unit", "step", "following"),
    [
        ("MS", "%Y-%m", "month", 1, "2003-05-01"),
        ("MS", "%Y%m", "month", 1, "2003-05-01"),
        ("MS", "%b-%y", "month", 1, "2003-05-01"),
        ("MS", "%Y-%m-15", "month", 1, "2003-05-15"),
        ("ME", "%Y-%m-%d", "month", 1, "2003-05-31"),
        ("QS", "%Y-%m-%d", "month", 3, "2010-01-01"),
        ("YS", "%Y-%m-%d", "year", 1, "2040-01-01"),
        ("28D", "%Y-%m-%d", "d", 28, "2003-01-25"),
    ],
)
def test_calendar_steps_get_an_even_clock_that_continues_the_calendar(read, frequency, form, unit, step, following):
    recording = read(table("date", pd.date_range("2000-01-01", periods=40, freq=frequency).strftime(form)))
    assert recording.clock.unit == unit
    np.testing.assert_array_equal(recording.times[0], step * np.arange(40))
    assert recording.clock.labels(np.array([40.0 * step])) == [following]


def test_a_change_to_summer_time_leaves_the_clock_even(read):
    dates = pd.date_range("2023-03-25 20:00", periods=20, freq="h", tz="Europe/Berlin")
    recording = read(table("time", dates))
    np.testing.assert_array_equal(recording.times[0], np.arange(20))
    assert recording.clock.labels(np.zeros(1)) == ["2023-03-25 19:00:00+00:00"]


def test_times_of_day_count_on_past_midnight(read):
    recording = read(table("time", ["23:59:58.5", "23:59:59.5", "00:00:00.5", "00:00:01.5"]))
    assert (np.diff(recording.times[0]).tolist(), recording.clock.unit) == ([1, 1, 1], "s")


def test_excel_day_numbers_under_a_date_heading_are_dates(read):
    recording = read(table("Date", [44946, 44947, 44948]))
    assert recording.clock.labels(recording.times[0])[0] == "2023-01-20"


def test_two_candidate_time_columns_need_the_flag(read):
    content = table("time_ms;date", [f"{10 * n};2024-01-{n + 1:02}" for n in range(20)])
    with pytest.raises(ValueError, match="--time 'date' or --time 'time_ms'"):
        read(content)
    recording = read(content, time="TIME_MS")
    assert (recording.names, recording.clock.unit) == (["x"], "ms")


def test_a_temperature_called_t_is_not_the_time(read):
    assert read(table("T", 20 + SIGNAL)).names == ["T", "x"]
    assert read(table("time;T", [f"{n};{20 + n * n}" for n in range(20)])).names == ["T", "x"]


def test_a_decaying_first_column_is_not_the_time(read):
    content = table("charge", np.exp(-0.01 * np.arange(40)))
    recording = read(content)
    assert (recording.names, recording.timed) == (["charge", "x"], False)
    with pytest.raises(ValueError, match=r"--time 1.*--dt"):
        read(content.partition("\n")[2])


def test_a_jittered_clock_is_found_and_handed_on_as_it_is(read):
    times = np.arange(40) * 0.1 + np.random.default_rng(0).uniform(-0.03, 0.03, 40)
    np.testing.assert_array_equal(read(table("clock", times)).times[0], times)


def test_a_clock_of_unknown_name_in_a_later_column_is_not_fitted_unasked(read):
    content = "x,clock\n" + "".join(f"{x},{n / 10}\n" for n, x in enumerate(SIGNAL))
    with pytest.raises(ValueError, match="--time 'clock'"):
        read(content)


def test_elapsed_times_and_unix_times_know_their_unit(read):
    recording = read(table("", pd.timedelta_range("0h", periods=9, freq="6h")))
    assert (recording.times[0].tolist(), recording.clock.unit) == (list(range(0, 54, 6)), "h")
    assert read(table("timestamp", 1_700_000_000_000 + 20 * np.arange(9))).clock.unit == "ms"


def test_dt_replaces_the_time_column(read):
    recording = read(table("time", [0, 0, 1, 1]), dt=0.5, time_unit="s")
    assert (recording.times[0].tolist(), recording.names) == ([0, 0.5, 1, 1.5], ["x"])


def test_fresh_samples_go_onto_a_given_clock(read):
    hours = Clock("date", "h", "2024-01-01T00:00:00")
    assert read(table("date", ["2024-01-02", "2024-01-03"]), clock=hours).times[0].tolist() == [24, 48]
    assert read(table("t (ms)", [500, 1000]), clock=Clock("t", "s")).times[0].tolist() == [0.5, 1]
    assert read(table("t", [1, 2]), clock=hours).clock.origin is None


@pytest.mark.parametrize(("text", "hours"), [("5", 5), ("90min", 1.5), ("1d 12h", 36), ("2 Weeks", 336)])
def test_a_duration_is_converted_to_the_clock(text, hours):
    assert Clock(unit="h").duration(text, "--horizon") == pytest.approx(hours)


@pytest.mark.parametrize(
    ("unit", "text", "cause"),
    [
        ("h", "3m", "not a duration"),
        ("h", "-1", "positive"),
        ("h", "nan", "positive"),
        (None, "3d", "--time-unit"),
    ],
)
def test_a_bad_duration_is_refused(unit, text, cause):
    with pytest.raises(ValueError, match=cause):
        Clock(unit=unit).duration(text, "--horizon")


def test_spans_are_spelled_in_a_unit_that_suits_them():
    assert Clock(unit="h").span(12.4206) == "12.42 h"
    assert Clock(unit="s").span(1 / 122.38) == "8.171 ms"
    assert Clock(unit="d").span(3652.425) == "10 years"

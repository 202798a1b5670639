"""Imitations of what instruments write above, beside and among their data."""

import numpy as np
import pytest

N = np.arange(12)
X, Y = np.round(np.cos(0.5 * N), 4), np.round(5 + np.sin(0.7 * N), 4)


def rows(form):
    """Fill in ``n``, ``t`` (a step of 0.25), ``ms``, ``x`` and ``y``."""
    return "".join(form.format(n=n, t=n / 4, ms=9000 + 250 * n, x=X[n], y=Y[n]) + "\n" for n in N)


PLAIN, TIMED = rows("{x},{y}"), rows("{t},{x},{y}")
SETTINGS = "".join(f"KEY{n}\tQUANT\t{n},5\tA setting\n" for n in range(60))

EXPORTS = {
    "rate": ("Sampling rate: 4 Hz\nx,y\n" + PLAIN, "s"),
    "rate with its unit before": ("# Sampling Rate (kHz):= 0.004\n# Labels:= x y\n" + rows("{x} {y}"), "s"),
    "rate under its key": ("DataRate,Markers,Units\n4,2,mm\nx,y\n" + PLAIN, "s"),
    "rate in JSON": ('# {"sampling rate": 4, "column": ["nSeq", "x", "y"]}\n' + rows("{n}\t{x}\t{y}"), "s"),
    "interval in cells": ("Gain,5\nSample Interval,0.25,ms\nx,y\n" + PLAIN, "ms"),
    "interval with a decimal comma": ("Delta_X\t0,25\t0,25\nx\ty\n" + rows("{x}\t{y}").replace(".", ","), "s"),
    "step of a simulation": ("# dt=0.25 seed=3\nx,y\n" + PLAIN, None),
    "step in a lone cell": ("x,y,Ts\n" + PLAIN.replace("\n", ",0.25\n", 1), None),
    "step beside the header": ("x,y,,Sample interval,0.25\n" + PLAIN.replace("\n", ",,Gain,2\n", 1), "s"),
    "counter and rate": ("Sample rate,4\nFrame,x,y\n" + rows("1{n:02},{x},{y}"), "s"),
    "more settings than data": (
        SETTINGS + "\tPt\tT\tx\ty\n\t#\ts\tV\tV\n" + rows("\t{n}\t{t}\t{x}\t{y}").replace(".", ","),
        "s",
    ),
    "aligned settings over tabs": ("Ei (V)   0,5\nN   10\n" * 30 + "x\ttime/s\ty\t\n" + rows("{x}\t{t}\t{y}"), "s"),
    "values among the titles": ("a,b,c\n1.5,2.5,3.5\nt,x,y\n" + TIMED, None),
    "numbered legend": (
        "* Cast 2 of the day\n# name 0 = scan: count\n# name 1 = timeS: time [s]\n# name 2 = x: depth [m]\n"
        "# name 3 = y: heat\n# span 0 = 1, 12\n*END*\n" + rows("  {n}  {t}  {x}  {y}"),
        "s",
    ),
    "legend in titles": ("Column 1: time\nColumn 2: x\nColumn 3: y\n" + rows("{t} {x} {y}"), None),
    "unknown units": ("time,x,y\nlocal,furlong,stone\n" + TIMED, None),
    "rows of description": ("t,x,y\ns,kcal/min,(1=on)\n,,(0=off)\n,,(2=lost)\n" + TIMED, "s"),
    "components in brackets": ("t,x,y\n" + rows("{t},[{x}, {y}]"), None),
    "components named in parentheses": ("# Time (x y)\n" + rows("{t} ({x} {y})"), None),
    "a second clock": ("t (s),board,x,y\n" + rows("{t},{ms},{x},{y}"), "s"),
    "two clocks that agree": ("time_s,millis,x,y\n" + rows("{t},{ms},{x},{y}"), "s"),
    "a counter of unknown name": ("t,x,y,Paket\n" + rows("{t},{x},{y},7{n:02}"), None),
    "a time known by its unit": ("Index,x,Laufzeit [s],y\n" + rows("{n},{x},{t},{y}"), "s"),
    "frames and subframes": (
        "dt = 0.25\nFrame,Sub Frame,x,y\n" + "".join(f"{n // 3},{n % 3},{X[n]},{Y[n]}\n" for n in N),
        None,
    ),
    "names in single quotes": ("'Elapsed time','x','y'\n'seconds','mV','mV'\n" + TIMED, "s"),
    "quoted names in parentheses": ('"Report"\n("flow-time" "x" "y")\n' + rows("{t} {x} {y}"), None),
    "a list of channels": ("Interval=\t0.25 s\nChannelTitle=\tx\ty\nRange=\t2 V\t9 V\n" + rows("{t}\t{x}\t{y}"), "s"),
    "a log with numbers below": ("t x y\n" + rows("{t} {x} {y}") + "Loop time of 1.2\n1 0 0 0 0 0\n", None),
    "a total under labels": ("site,t,x,y\n" + rows("A,{t},{x},{y}") + "Mean,9,1,2\n", None),
    "a remark": ("t,x,y\n" + TIMED.replace("\n1.0,", "\nlogger restarted\n1.0,"), None),
    "joined files": ("Run\nt,x,y\n" + TIMED.replace("\n1.0,", "\nRun\nGain,5\nt,x,y\n1.0,"), None),
    "a table of statistics below": ("t,x,y\n" + TIMED + "Statistics\nmean,std\n0.5,0.25\n", None),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_every_export_gives_the_two_channels_on_their_clock(read, export):
    content, unit = EXPORTS[export]
    recording = read(content)
    assert (recording.names, recording.clock.unit, recording.timed) == (["x", "y"], unit, True)
    np.testing.assert_allclose(recording.times[0], N / 4)
    np.testing.assert_array_equal(recording.values[0], np.c_[X, Y])


@pytest.mark.parametrize(
    "title",
    ["Confidence interval: 95", "FS = 10 V", "Scan rate: 50 mV/s", "Sample time: 12:30:00", "sampleinterval=0"],
)
def test_a_setting_that_is_no_step_is_not_used(read, title):
    assert not read(f"{title}\nx,y\n{PLAIN}").timed


def test_a_doubtful_step_is_offered_and_not_used(read):
    assert "give --dt 0.25" in read(f"Made by a wristband at 4 Hz\nx,y\n{PLAIN}").describe()
    assert "give --dt 0.25" in read(f"Devices,\n4,\nx,y\n{PLAIN}").describe()
    recording = read(f"Sample rate: 4 Hz\nLogging interval: 2 s\nx,y\n{PLAIN}")
    assert not recording.timed and "--dt 0.25 or --dt 2" in recording.describe()


def test_the_user_overrules_the_header(read):
    content = f"Sample rate: 4 Hz\nx,y\n{PLAIN}"
    assert read(content, dt=3).times[0][1] == 3
    assert read(content, time_unit="ms").times[0][1] == 250


def test_a_gap_in_the_counter_is_a_gap_in_time(read):
    content = "Sample rate: 4 Hz\nSample,x,y\n" + rows("{n},{x},{y}").replace(f"5,{X[5]},{Y[5]}\n", "")
    assert read(content).times[0].tolist() == np.delete(N / 4, 5).tolist()


@pytest.mark.parametrize(
    ("heading", "form"), [("ramp (V)", "{n}"), ("z", "{n}"), ("setpoint", "{n}7"), ("sample heat", "{n}7")]
)
def test_a_ramp_is_a_measurement(read, heading, form):
    assert read(f"t,{heading},x\n" + rows("{t}," + form + ",{x}")).names == [heading, "x"]


def test_two_rows_of_headings_are_joined_where_one_is_not_enough(read):
    content = ",,knee,,toe,\nFrame,Sub Frame,X,Y,X,Y\n,,mm,mm,mm,mm\n" + rows("{n},0,{x},{y},{y},{x}")
    recording = read(content, columns="3-6")
    assert recording.units == dict.fromkeys(["knee X", "knee Y", "toe X", "toe Y"], "mm")


@pytest.mark.parametrize("header", ["t,u (x = 1),Ratio 1: 2", "t,rate,450", "Sample,A1,B1\nstep,min,count"])
def test_a_name_is_not_mistaken_for_a_setting_or_a_unit(read, header):
    assert read(f"{header}\n{TIMED}").names == header.split(",")[-2:]


def test_a_name_over_a_vector_is_given_to_each_component(read):
    recording = read("t\tU\tp\n" + rows("{t}\t(({x} {y}) ({y} {x}))\t{x}"), columns="U")
    assert recording.names == ["U_1", "U_2", "U_3", "U_4"]
    np.testing.assert_array_equal(recording.values[0], np.c_[X, Y, Y, X])


def test_a_row_of_formats_is_no_data(read):
    assert read("site\tx\tdatetime\n5s\t14n\t20d\n" + rows("US\t{x}\t2024-01-01 {n:02}:00")).names == ["x"]


@pytest.mark.parametrize(
    ("heading", "form"), [("Year,DOY,hhmm", "2020,61,{}"), ("Year,Month,Day,Hour", "20,3,1,{}"), ("CST", "{}")]
)
def test_a_time_of_day_without_colons_has_even_steps(read, heading, form):
    clock = [f"{minute // 60}{minute % 60:02}" for minute in 650 + 5 * N]
    recording = read(f"{heading},x\n" + "".join(f"{form.format(at)},{x}\n" for at, x in zip(clock, X, strict=True)))
    np.testing.assert_allclose(np.diff(recording.times[0]), 5 / 60)
    assert recording.clock.origin == (None if heading == "CST" else "2020-03-01T10:50:00.000000")


@pytest.mark.parametrize("form", ["2020 3 1 {n}", "2020 61 3 1 {n} 0", "7 2020 61 {n}00"])
def test_a_date_in_columns_without_headings_is_found_by_its_even_steps(read, form):
    recording = read(rows(form + " {x}"))
    assert (recording.clock.origin, recording.times[0].tolist()) == ("2020-03-01T00:00:00.000000", N.tolist())


def test_a_series_of_several_values_to_a_line_is_one_channel(read):
    lines = [" ".join(map(str, X[n : n + 5])) + "\n" for n in (0, 5, 10)]
    recording = read("A strong motion at noon\nNPTS= 12, DT= .25 SEC\n" + "".join(lines))
    assert (recording.values[0].ravel().tolist(), recording.times[0][1]) == (X.tolist(), 0.25)


def test_what_a_spreadsheet_or_a_slip_may_have_changed_is_named(read):
    assert "Excel's day numbers" in read("timestamp,x\n" + rows("4530{n:01}.5,{x}")[:100]).describe()
    assert "misspelt: 'a?'" in read("trial,t,x\n" + rows("a,{t},{x}").replace("a,1.0", "a?,1.0")).describe()
    assert read(("t,höhe über Grund,Größe,é\n" + rows("{t},{x},{y},a")).encode() + b"\xff").names[1] == "Größe"


def test_labels_in_two_cases_are_two_trajectories_if_they_share_their_times(read):
    assert read("trial,t,x\n" + rows("a,{t},{x}") + rows("A,{t},{y}")).labels == ["a", "A"]


@pytest.mark.parametrize(
    ("content", "cause", "names"),
    [
        ("t,x\n" + rows("{t},{x},{y}"), "3 cells where 2", ["column 2", "column 3"]),
        ("t,a\n0,1\n1,2\n2,1\nt,x,y\n" + TIMED, "starts another table", ["x", "y"]),
        ("X_Value,a,X_Value,b\n" + rows("{t},{x},{n},{y}"), "more than one column", ["a"]),
        ("t,x,y\n" + TIMED.replace("0.0707", "ERR").replace("0.5403", "can't"), "not a number", ["x", "y"]),
        ("t,x,y\n" + TIMED.replace("0.0707", "inf").replace("0.5403", "-inf"), "infinite", ["x", "y"]),
        ("date,x\n" + rows("01.2{n}.2024,{x}").partition("01.210")[0], "not a date in the order dmy", ["x"]),
        ("x,o'clock\n" + rows("{x},{t}"), "advances like a clock", ["x"]),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_the_advice_of_an_error_works_at_the_first_try(follow, content, cause, names):
    assert follow(content, cause).names == names
